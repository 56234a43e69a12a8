"""The solvers, one per method, and what they share. Use the names in `tfgd`."""
