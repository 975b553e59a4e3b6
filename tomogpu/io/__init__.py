"""Reading scans and writing volumes, one module a format."""
