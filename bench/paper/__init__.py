"""The experiments of Liu, Han, Tang, Zhao and Wang (IEEE TSP, 2024)."""
