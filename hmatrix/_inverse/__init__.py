"""The compressed inverse of a sparse matrix, from the values on the rims of its clusters.

docs/design.md explains the method. Throughout, G is the inverse, side 0 is its rows and side 1
its columns, and * is the conjugate transpose for a Hermitian matrix and the plain one otherwise.
"""
