"""From chains to a verdict: parties, the tests between two of them, and the ruling on all."""
