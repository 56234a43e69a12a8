"""Groups of similar patches, each of low rank."""
