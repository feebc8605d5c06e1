"""Algorithm 1 and its inner solvers."""
