"""The canonical form, its points and scales, the monitor, and the option records."""
