"""Draw a Gaussian random field with Matérn covariance, and find its length scale by likelihood.

Run it as ``python examples/matern_covariance.py [N]``.
"""

import sys

import numpy as np
from scipy.spatial.distance import cdist

import hmatrix as hm

TRUE_LENGTH = 0.1
NUGGET = 1e-2
TOL = 1e-7


def matern(points, length):
    """The entries of the covariance of smoothness 3/2."""

    def entries(rows, cols):
        r = np.sqrt(3) / length * cdist(points[rows], points[cols])
        return (1 + r) * np.exp(-r) + NUGGET * (rows[:, None] == cols)

    return entries


def factor(points, partition, length):
    covariance = hm.HMatrix.from_entries(
        matern(points, length), partition, tol=TOL, symmetry="symmetric"
    )
    return hm.cholesky(covariance, tol=TOL)


def main(size=20_000):
    rng = np.random.default_rng(0)
    points = rng.random((size, 2))
    partition = hm.BlockPartition(hm.ClusterTree.from_points(points), admissibility="min")
    field = factor(points, partition, TRUE_LENGTH).factor @ rng.standard_normal(size)

    results = {}
    for length in TRUE_LENGTH * np.array([0.5, 1, 2]):
        F = factor(points, partition, length)
        _, logdet = F.slogdet()
        likelihood = -(field @ F.solve(field) + logdet + size * np.log(2 * np.pi)) / 2
        print(f"length {length:.2f}: log det {logdet:.3f}, log likelihood {likelihood:.3f}")
        results[length] = logdet, likelihood
    return points, results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
