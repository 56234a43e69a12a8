"""The machine that a call runs on: its threads, memory and files."""
