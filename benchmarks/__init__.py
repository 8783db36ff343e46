"""Speed, accuracy and memory. Run `python -m benchmarks --help`."""
