"""The built-in atoms, as functions of expressions."""
