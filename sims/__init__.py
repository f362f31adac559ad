"""WMAP-like simulations, with the truth saved beside them."""
