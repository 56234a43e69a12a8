"""Whole-tensor models work on standardised data. This takes a problem there, and fits back."""
