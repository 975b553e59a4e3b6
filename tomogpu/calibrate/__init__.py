"""What the data say about themselves."""
