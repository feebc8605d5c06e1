"""The penalties and sets g and h, one to a file."""
