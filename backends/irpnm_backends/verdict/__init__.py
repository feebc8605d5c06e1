"""The stopping test, the proofs of infeasible and unbounded, and the guards on users' code."""
