"""The benchmark suite: ``pytest benchmarks``. It is not installed with the package."""
