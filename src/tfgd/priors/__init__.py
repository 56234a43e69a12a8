"""What tensors are likely. No prior knows of another, nor of the call that it serves."""
