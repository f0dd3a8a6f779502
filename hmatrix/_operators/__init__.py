"""The public matrices, and the functions that make them."""
