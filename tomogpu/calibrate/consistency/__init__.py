"""Whether a scan adds up: what no object can explain of its views, and what would explain that."""
