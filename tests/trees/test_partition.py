from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hmatrix as hm
from hmatrix._trees.partition import mirror_blocks, pruned, transposed
from tests.trees.cases import members, point_trees

POINTS = np.random.default_rng(0).random((300, 2)) ** 2
TREE = hm.ClusterTree.from_points(POINTS, leaf_size=8)
DIAMETERS = {"row": lambda row, col: row, "min": min, "max": max}


def textbook_blocks(rows, cols, is_admissible, t=0, s=0, level=1):
    if is_admissible(t, s) or rows.children[t, 0] < 0 or cols.children[s, 0] < 0:
        return [(t, s, is_admissible(t, s), level)]
    return [
        block
        for a in rows.children[t]
        for b in cols.children[s]
        for block in textbook_blocks(rows, cols, is_admissible, a, b, level + 1)
    ]


def assert_matches(partition, blocks):
    leaves = partition.first_child < 0
    found = zip(
        partition.row[leaves], partition.col[leaves], partition.admissible[leaves], strict=True
    )
    assert sorted(found) == sorted(block[:3] for block in blocks)
    assert partition.depth == max(block[3] for block in blocks)
    sharing = [Counter(block[side] for block in blocks).values() for side in (0, 1)]
    assert partition.sparsity_constant == max(map(max, sharing))
    assert_tiles(partition)


def assert_tiles(partition):
    covered = np.zeros(partition.shape, int)
    for rows, cols, _ in partition.blocks():
        covered[np.ix_(rows, cols)] += 1
    assert (covered == 1).all()
    inner = np.flatnonzero(partition.first_child >= 0)
    for i, j in np.ndindex(2, 2):
        child = partition.first_child[inner] + 2 * i + j
        assert (partition.row[child] == partition.rows.children[partition.row[inner], i]).all()
        assert (partition.col[child] == partition.cols.children[partition.col[inner], j]).all()
    levels = np.arange(partition.depth).repeat(np.diff(partition.level_start))
    assert np.array_equal(levels, partition.rows.level[partition.row])


@given(rows=point_trees(), cols=point_trees(), eta=st.sampled_from([0.5, 1, 2, 4]))
@pytest.mark.parametrize("condition", DIAMETERS)
def test_strong_conditions_follow_their_definition(rows, cols, eta, condition):
    def is_admissible(t, s):
        gaps = np.maximum(rows.lower[t] - cols.upper[s], cols.lower[s] - rows.upper[t])
        distance = np.linalg.norm(np.maximum(gaps, 0))
        diagonals = rows.upper[t] - rows.lower[t], cols.upper[s] - cols.lower[s]
        diameter = DIAMETERS[condition](*map(np.linalg.norm, diagonals))
        return (diameter if condition == "row" else distance) > 0 and diameter <= eta * distance

    partition = hm.BlockPartition(rows, cols, eta=eta, admissibility=condition)
    assert_matches(partition, textbook_blocks(rows, cols, is_admissible))


@given(point_trees())
def test_weak_admits_disjoint_clusters(tree):
    def are_disjoint(t, s):
        return tree.size > 0 and set(members(tree, t)).isdisjoint(members(tree, s))

    partition = hm.BlockPartition(tree, admissibility="weak")
    assert_matches(partition, textbook_blocks(tree, tree, are_disjoint))


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_the_unit_of_length_does_not_matter(scale):
    tree = hm.ClusterTree.from_points(POINTS * scale, leaf_size=8)
    assert hm.BlockPartition(tree) == hm.BlockPartition(TREE) != hm.BlockPartition(TREE, eta=1)


@given(point_trees(), st.sampled_from(["min", "max", "weak"]))
def test_mirror_blocks_swap_rows_and_columns(tree, condition):
    partition = hm.BlockPartition(tree, admissibility=condition)
    mirror = mirror_blocks(partition)
    assert np.array_equal(partition.row[mirror], partition.col)
    assert np.array_equal(partition.col[mirror], partition.row)


def test_unsymmetric_partitions_have_no_mirror():
    assert mirror_blocks(hm.BlockPartition(TREE)) is None
    assert mirror_blocks(hm.BlockPartition(TREE, hm.ClusterTree.from_points(POINTS))) is None


@given(point_trees(), point_trees())
def test_transposing_swaps_rows_and_columns(rows, cols):
    partition = hm.BlockPartition(rows, cols, admissibility="min")
    swapped, source = transposed(partition)
    assert swapped == hm.BlockPartition(cols, rows, admissibility="min")
    assert np.array_equal(partition.row[source], swapped.col)
    assert np.array_equal(partition.col[source], swapped.row)


def test_pruning_turns_nodes_into_admissible_leaves():
    partition = hm.BlockPartition(TREE, admissibility="min")
    coarse, former = pruned(partition, partition.row != partition.col)
    assert coarse == hm.BlockPartition(TREE, admissibility="weak")
    assert np.array_equal(partition.row[former], coarse.row)
    assert np.array_equal(partition.col[former], coarse.col)
    assert_tiles(coarse)


def test_summary():
    tree = hm.ClusterTree.from_points(np.arange(8), leaf_size=2)
    partition = hm.BlockPartition(tree, admissibility="weak")
    assert repr(partition) == (
        "<BlockPartition of 8 × 8: 6 admissible and 4 small blocks, depth 3, sparsity constant 2>"
    )
    assert tree.nbytes == 8 * 4 + 7 * (6 * 4 + 2 * 8)
    assert partition.nbytes == tree.nbytes + 13 * (3 * 4 + 1) + 4 * 4


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"rows": POINTS}, TypeError, "rows must be a ClusterTree"),
        ({"cols": 2.0}, TypeError, "cols must be a ClusterTree"),
        ({"eta": 0}, ValueError, "eta must be positive"),
        ({"eta": np.nan}, ValueError, "eta must be positive"),
        ({"eta": "2"}, TypeError, "eta must be a real number"),
        ({"admissibility": "strong"}, ValueError, "'row', 'min', 'max', 'weak'"),
        ({"cols": hm.ClusterTree.from_points([1, 2])}, ValueError, "2 dimensions and cols in 1"),
        (
            {"cols": hm.ClusterTree.from_points(POINTS), "admissibility": "weak"},
            ValueError,
            "one tree",
        ),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        hm.BlockPartition(**{"rows": TREE} | arguments)
