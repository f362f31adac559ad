"""The experiments of Eriksen et al. 2004, on our simulations: ``python -m crosscheck.paper``."""
