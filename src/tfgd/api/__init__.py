"""The public calls: check the input once, build a Problem, and wrap the Result."""
