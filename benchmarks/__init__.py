"""Comparisons with other solvers. Run each as `python -m benchmarks.<name>`."""
