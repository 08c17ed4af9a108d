"""Slow studies. Run each from the repository's root, as `python -m benchmarks.<name>`."""
