import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import hmatrix as hm
from tests.trees.cases import assert_sound, members


def fill(A, order=None):
    """The entries of L, as SuperLU counts them, in this order or in its minimum degree order."""
    ordered = A if order is None else A[order][:, order]
    spec = "MMD_AT_PLUS_A" if order is None else "NATURAL"
    return splu(sp.csc_array(ordered), spec, 0, options={"SymmetricMode": True}).L.nnz


@pytest.mark.parametrize("with_coords", [True, False])
def test_a_separator_parts_two_domains(with_coords):
    A, coords = hm.gallery.poisson3d(12**3)
    tree = hm.ClusterTree.nested_dissection(A, coords if with_coords else None)
    interior, separator = tree.children[0]
    left, right = (members(tree, t) for t in tree.children[interior])
    assert not A[left][:, right].nnz
    assert len(members(tree, separator)) <= 1.1 * 12**2
    assert min(len(left), len(right)) > 12**3 / 4


@pytest.mark.parametrize("with_coords", [True, False])
@pytest.mark.parametrize(("name", "bound"), [("lshape", 1.5), ("poisson3d", 1.05)])
def test_fill_rivals_minimum_degree(name, bound, with_coords):
    A, coords = getattr(hm.gallery, name)(4000)
    tree = hm.ClusterTree.nested_dissection(A, coords if with_coords else None, leaf_size=8)
    assert fill(A, tree.order) < bound * fill(A)


@pytest.mark.parametrize("with_coords", [True, False])
def test_the_unknowns_of_a_node_stay_together(with_coords):
    A, coords = hm.gallery.poisson2d(900)
    by_field = sp.kron(np.ones((3, 3)), A)
    tree = hm.ClusterTree.nested_dissection(
        by_field, np.tile(coords, (3, 1)) if with_coords else None
    )
    nodes = (tree.order % 900).reshape(-1, 3)
    assert (nodes == nodes[:, :1]).all()
    assert not (tree.start % 3).any()


def test_a_dense_row_comes_last():
    A = sp.lil_array(hm.gallery.poisson2d(900)[0])
    A[7] = 1
    tree = hm.ClusterTree.nested_dissection(A)
    assert list(members(tree, tree.children[0, 1])) == [7]


@given(
    size=st.integers(0, 400),
    per_row=st.sampled_from([0, 0.5, 3, 50]),
    places=st.sampled_from([0, 1, 5, 1000]),
    leaf_size=st.integers(1, 40),
)
def test_any_graph_gives_a_sound_tree(size, per_row, places, leaf_size):
    rng = np.random.default_rng(size)
    A = sp.csr_array(size * rng.random((size, size)) < per_row)
    coords = rng.integers(places, size=(size, 2)) if places else None
    tree = hm.ClusterTree.nested_dissection(A, coords, leaf_size=leaf_size)
    assert_sound(tree, size, leaf_size)
