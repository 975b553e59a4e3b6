"""From a file to a file."""
