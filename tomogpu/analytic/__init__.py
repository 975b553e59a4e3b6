"""Methods that invert the projection in one pass."""
