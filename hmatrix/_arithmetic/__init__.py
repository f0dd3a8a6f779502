"""Truncated sums, products, factorizations and inverses of matrices in blocks."""
