"""Linear maps on flat vectors and their algebra."""
