"""The four papers' experiments, repeated: `python -m benchmarks.papers --help`."""
