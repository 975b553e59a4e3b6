"""The front end in the browser. It parses and shows; `run` and `reports` do the work."""
