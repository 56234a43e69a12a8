"""What a user would try first, for entries: means, trends, interpolation and regression."""
