"""Print the tables of docs/paper.md, and redraw their picture.

python -m benchmarks.paper_studies [decay] [partitions] [growth]
"""

import math
import sys

import hmatrix as hm
from benchmarks.harness import ROOT
from hmatrix import fem
from hmatrix._paper import figures
from hmatrix._paper.experiment import CHECKED_RANKS, space_of_size
from hmatrix._paper.report import PAPER_RANK, PAPER_SIZE, decay_slope
from hmatrix.fem._problems import paper_matrix

IMAGES = ROOT / "docs" / "images"
DECAY_HEADER = ["Slope", *(f"r = {rank}" for rank in CHECKED_RANKS)]


def decay():
    """The error bound for several gradings, degrees and dimensions."""
    figure = figures.new_figure(10, 4.2)
    ax = figure.subplots()
    print_header("Mesh", "N", "Exponent", *DECAY_HEADER)
    for name, space, A in decay_problems():
        sweep = hm.rank_sweep(A, hm.BlockPartition(space.cluster_tree()))
        exponent = f"{space.mesh.cardinality_exponent():.1f}"
        print_row(name, f"{space.size:,}", exponent, *decay_cells(sweep))
        ax.semilogy(sweep.rank, sweep.error_bound / sweep.error_bound[0], label=name)
    ax.set(xlabel="rank bound r", ylabel="error bound, relative to r = 1")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figures.save(figure, IMAGES / "decay.png")


def decay_problems():
    for alpha, degree in (1, 1), (3, 1), (5, 1), (5, 2):
        _, space = space_of_size(50_000, alpha, degree)
        yield f"L-shape, α = {alpha}, degree {degree}", space, paper_matrix(space)
    _, space = space_of_size(50_000, alpha=5)
    yield "L-shape, α = 5, degree 1, Laplacian", space, space.stiffness()
    space = fem.LagrangeSpace(fem.fichera().graded([0.5] * 3, alpha=3, width=0.14))
    yield "Fichera corner, α = 3, degree 1, Laplacian", space, space.stiffness()


def partitions():
    """One matrix, the paper's, under several partitions."""
    _, space = space_of_size(PAPER_SIZE, alpha=5)
    A = paper_matrix(space)
    trees = {
        "`space.cluster_tree()`": space.cluster_tree(),
        "`from_points`": hm.ClusterTree.from_points(space.coords, leaf_size=25),
    }
    print_header("Tree", "eta", "Admissible blocks", "Depth", *DECAY_HEADER, "MB at r = 37")
    for name, tree in trees.items():
        for eta in 2, 1:
            partition = hm.BlockPartition(tree, eta=eta)
            sweep = hm.rank_sweep(A, partition)
            blocks, size = partition.admissible.sum(), sweep.nbytes[PAPER_RANK - 1] / 1e6
            print_row(
                name, eta, f"{blocks:,}", partition.depth, *decay_cells(sweep), f"{size:,.0f}"
            )


def growth():
    """The memory at rank 10 against N."""
    print_header("N", "Depth", "Sparsity constant", "MB", "Bytes / N", "Bytes / (N log₂ N)")
    for n in (4_500 * 2**doublings for doublings in range(7)):
        _, space = space_of_size(n, alpha=5)
        partition, size = hm.BlockPartition(space.cluster_tree()), space.size
        nbytes = hm.rank_sweep(paper_matrix(space), partition, max_rank=10).nbytes[-1]
        shares = (f"{nbytes / unit:,.0f}" for unit in (1e6, size, size * math.log2(size)))
        print_row(f"{size:,}", partition.depth, partition.sparsity_constant, *shares)


def decay_cells(sweep):
    slope = decay_slope(sweep.rank, sweep.error_bound)
    return [f"{slope:.2f}", *(f"{sweep.error_bound[rank - 1]:.2e}" for rank in CHECKED_RANKS)]


def print_header(*names):
    print()
    print_row(*names)
    print_row("---", *["---:"] * (len(names) - 1))


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (decay, partitions, growth)}
    for name in sys.argv[1:] or studies:
        studies[name]()
