"""Smoothness: a learned spectrum, and models that refine it."""
