"""One solve of a compiled model: its options, what the user sees of it, and its result."""
