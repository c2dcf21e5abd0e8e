"""What a board can be told to run besides the node."""
