"""One page from saved runs: ``python -m benchmarks.report``."""
