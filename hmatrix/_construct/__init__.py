"""H-matrices from dense arrays, sparse matrices and functions that give entries."""
