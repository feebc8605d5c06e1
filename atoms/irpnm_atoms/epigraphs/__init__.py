"""Sets of the form f(u) ≤ t, by which convex functions are nested."""
