"""Values, Jacobians and second derivatives of smooth expressions, from their graph."""
