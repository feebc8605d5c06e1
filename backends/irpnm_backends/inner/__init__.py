"""The solvers of the convex subproblem, behind the interface in `subproblem`."""
