"""Benchmarks and experiments. They are not installed with the package."""
