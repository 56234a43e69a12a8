"""What was measured, and the options."""
