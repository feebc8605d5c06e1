"""Atoms from SymPy formulas. Importing any module here imports SymPy."""
