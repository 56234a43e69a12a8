"""Choosing between priors on held-out measurements."""
