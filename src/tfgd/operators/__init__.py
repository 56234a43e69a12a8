"""Measurement operators, one file per kind. Use the names in `tfgd`."""
