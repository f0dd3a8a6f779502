import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import hmatrix as hm
from hmatrix import fem, plot
from tests.fem.meshes import BOXES

POINTS = np.random.default_rng(0).uniform(size=(200, 2))
TREE = hm.ClusterTree.from_points(POINTS, leaf_size=16)


@pytest.fixture
def ax():
    return Figure(figsize=(4, 4)).add_subplot()


def pixels_at(ax, places):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y = ax.transData.transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x, :3].astype(int)


@pytest.mark.parametrize("with_ranks", [False, True])
def test_each_block_has_its_colour_in_its_place(ax, with_ranks):
    cols = hm.ClusterTree.from_points(POINTS[:120] + 0.2, leaf_size=16)
    partition = hm.BlockPartition(TREE, cols)
    ranks = np.where(partition.admissible, 7, -1) if with_ranks else None
    assert plot.partition(partition, ranks, ax) is ax
    leaves = partition.first_child < 0
    row, col = partition.row[leaves], partition.col[leaves]
    labels = [text.get_text() for text in ax.texts]
    assert set(labels) == ({"7"} if with_ranks else set())
    for text in ax.texts:
        text.set_visible(False)
    centres = np.column_stack([(cols.start + cols.stop)[col], (TREE.start + TREE.stop)[row]]) / 2
    red, green, _ = pixels_at(ax, centres).T
    assert_array_equal(green > red, partition.admissible[leaves])
    assert ax.get_ylim() == (200, 0)


def test_many_blocks_make_few_artists(ax):
    partition = hm.BlockPartition(hm.ClusterTree.from_points(np.arange(5000), leaf_size=1))
    plot.partition(partition, np.where(partition.admissible, 3, -1), ax)
    (blocks,) = ax.collections
    assert len(blocks.get_paths()) == (partition.first_child < 0).sum() > 20_000
    assert blocks.get_rasterized()
    assert len(ax.get_children()) < 200


@pytest.mark.parametrize("level", [None, 0, 2])
def test_cluster_boxes_cover_the_points(ax, level):
    paths = plot.clusters(TREE, level, ax).collections[0].get_paths()
    assert len(paths) == {None: (len(TREE.start) + 1) // 2, 0: 1, 2: 4}[level]
    boxes = np.array([path.get_extents().get_points() for path in paths])[:, :, None]
    assert ((boxes[:, 0] <= POINTS) & (boxes[:, 1] >= POINTS)).all(axis=2).any(axis=0).all()


def test_the_tree_has_an_edge_for_each_child(ax):
    edges, leaves = plot.tree(TREE, ax).lines
    assert_array_equal(edges.get_ydata()[::3], TREE.level[1:])
    assert len(leaves.get_xdata()) == (TREE.children[:, 0] < 0).sum()
    assert ax.yaxis_inverted()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_meshes_and_their_clusters_draw_into_new_figures(dim):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    mesh = BOXES[dim](4)
    for ax in (plot.mesh(mesh), plot.clusters(fem.LagrangeSpace(mesh).cluster_tree(2))):
        ax.figure.canvas.draw()
        assert ax.has_data()
        assert ax.get_xlim()[0] < 0.5 < ax.get_xlim()[1]
        pyplot.close(ax.figure)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_solutions_show_their_values(ax, dim):
    space = fem.LagrangeSpace(BOXES[dim](2), 2)
    plot.solution(space, (1 + 5j) * (4 * space.coords * (1 - space.coords)).prod(axis=1), ax)
    drawn = ax.lines[0].get_ydata() if dim == 1 else [*ax.collections, *ax.images][0].get_array()
    assert_allclose([np.nanmin(drawn), np.nanmax(drawn)], [0, 1], atol=0.02)


def test_an_empty_partition_draws(ax):
    empty = hm.ClusterTree.from_points(np.empty((0, 2)))
    assert plot.partition(hm.BlockPartition(empty), ax=ax).get_xlim() == (0, 1)


def test_bad_arguments_are_refused(ax):
    with pytest.raises(TypeError, match="BlockPartition, not ClusterTree"):
        plot.partition(TREE)
    with pytest.raises(ValueError, match="one for each node"):
        plot.partition(hm.BlockPartition(TREE), [1, 2], ax)
    with pytest.raises(TypeError, match="ax must be of type Axes"):
        plot.tree(TREE, ax.figure)
    with pytest.raises(ValueError, match="3D axes"):
        plot.mesh(fem.cube(), ax)
    with pytest.raises(ValueError, match="z must lie between 0 and 1"):
        plot.solution(fem.LagrangeSpace(fem.cube(2)), [1], ax, z=2)


def test_unused_points_do_not_shrink_a_solid():
    cube = fem.cube(2)
    ax = Figure().add_subplot(projection="3d")
    plot.mesh(fem.Mesh(np.vstack([cube.points, [9, 0, 0]]), cube.cells), ax)
    assert ax.get_xlim()[1] < 1.5
