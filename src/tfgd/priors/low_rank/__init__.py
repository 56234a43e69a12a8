"""Low tubal rank: preconditioned descent on the factors, with ranks from the data."""
