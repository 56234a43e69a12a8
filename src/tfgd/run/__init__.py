"""A solve in progress: its history, stopping and checkpoint, and its Result."""
