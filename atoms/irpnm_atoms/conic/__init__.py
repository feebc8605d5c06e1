"""Functions and sets written with cones, for interior-point solvers."""
