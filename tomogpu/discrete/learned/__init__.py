"""A prior that is learned from examples: a small network that alternates with the data step."""
