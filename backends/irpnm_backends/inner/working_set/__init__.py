"""An inner solver for stored data, which works on the few columns that matter."""
