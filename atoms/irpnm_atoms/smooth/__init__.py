"""The smooth functions ψ, one to a file."""
