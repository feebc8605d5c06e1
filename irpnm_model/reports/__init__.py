"""What the compiler found, in words."""
