"""The noise model, and the ways to learn it."""
