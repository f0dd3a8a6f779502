"""Meshes and checks that the finite element tests share."""

from collections import Counter
from itertools import combinations

import numpy as np

from hmatrix import fem

BOXES = {1: fem.interval, 2: fem.square, 3: fem.cube}


def irregular_box(dim, n, seed=0):
    """The unit box with moved points, shuffled numbers and both orientations."""
    grid, rng = BOXES[dim](n), np.random.default_rng(seed)
    inner = ((grid.points > 0) & (grid.points < 1)).all(axis=1, keepdims=True)
    points = grid.points + inner * rng.uniform(-0.15, 0.15, grid.points.shape) / n
    order = rng.permutation(len(points))
    return fem.Mesh(points[order], rng.permuted(np.argsort(order)[grid.cells], axis=1))


def surface(mesh):
    """The measure of the facets that one element has. A hanging node would add to it."""
    counts = Counter(
        f for cell in np.sort(mesh.cells).tolist() for f in combinations(cell, mesh.dim)
    )
    assert max(counts.values()) <= 2
    corners = mesh.points[[facet for facet, count in counts.items() if count == 1]]
    spans = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(spans @ spans.swapaxes(1, 2))).sum() / max(1, mesh.dim - 1)


def matching(ours, theirs):
    """For each of our points, the number of the same one among theirs."""
    gaps = np.linalg.norm(ours[:, None] - theirs, axis=2)
    assert len(ours) == len(theirs)
    assert gaps.min(axis=1).max() < 1e-13
    return gaps.argmin(axis=1)
