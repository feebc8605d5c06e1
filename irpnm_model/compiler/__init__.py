"""From expressions to the canonical form."""
