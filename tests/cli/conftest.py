import numpy as np
import pytest
import scipy.io

import hmatrix as hm
from hmatrix._cli import main


@pytest.fixture
def problem(tmp_path, monkeypatch):
    """A small matrix, with A.mtx, xy.txt and several.mat in the working directory."""
    monkeypatch.chdir(tmp_path)
    A, coords = hm.gallery.poisson2d(150)
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("xy.txt", coords)
    scipy.io.savemat("several.mat", {"K": A, "M": 2 * A, "grid": coords, "load": coords[:, 0]})
    return A


@pytest.fixture
def mesh(problem):
    """The same folder, with square.vtu."""
    square = hm.fem.square(6)
    points = np.pad(square.points, ((0, 0), (0, 1)))
    pytest.importorskip("meshio").write_points_cells(
        "square.vtu", points, {"triangle": square.cells}
    )
    return square


@pytest.fixture
def run(capsys):
    """Runs a command that must succeed in silence, and returns its report."""

    def succeed(line):
        status, (out, err) = main(line.split()), capsys.readouterr()
        assert (status, err) == (0, "")
        return out

    return succeed
