"""How H- and H²-matrices are stored, multiplied with vectors and read."""
