"""An inner solver for curvature that is diagonal in orthogonal rows."""
