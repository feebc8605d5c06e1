"""Factorisations, Krylov methods, Gram matrices, diagonalising bases and preconditioners."""
