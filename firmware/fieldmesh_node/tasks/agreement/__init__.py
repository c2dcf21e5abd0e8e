"""The tasks in which neighbours must agree on a few values, and their methods."""
