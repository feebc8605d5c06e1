"""An inner solver for large models, which needs only products with the maps and a prox of each term."""
