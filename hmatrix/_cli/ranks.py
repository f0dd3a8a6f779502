"""`invert --mpi`: rank 0 reads the problem and speaks for all."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable

import scipy.sparse as sp

from hmatrix._cli.inputs import Problem
from hmatrix.mpi._group import ROOT, Group


def read_on_root(options: Namespace, read: Callable[[], Problem]) -> Problem:
    """Rank 0 gets all rows, and the other ranks none."""
    group = Group(None)
    if group.rank != ROOT:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115  (until the process ends)
    with group.together():
        if options.rank is not None or options.format == "h":
            raise ValueError("--mpi builds the h2 format to a tolerance: drop --rank or --format")
        problem = read() if group.rank == ROOT else None
        size = group.gather_all(problem and problem.matrix.shape[1])[ROOT]
    return problem or Problem(sp.csr_array((0, size)), None, None)
