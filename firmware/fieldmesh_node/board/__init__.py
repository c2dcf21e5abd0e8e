"""All that touches a board's hardware."""
