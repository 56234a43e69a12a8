"""Where a tensor has its tubes, and their transforms."""
