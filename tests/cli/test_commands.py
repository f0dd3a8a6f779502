import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import hmatrix as hm


def error_of(B, A):
    exact = np.linalg.inv(A.toarray())
    return np.linalg.norm(B.toarray() - exact, 2) / np.linalg.norm(exact, 2)


@pytest.mark.parametrize(
    ("options", "kind", "tol"),
    [
        ("A.mtx", "H2Matrix", 1e-8),
        ("A.mtx --coords xy.txt --tol 1e-11 --format h --threads 1", "HMatrix", 1e-11),
        ("several.mat --variable K --coords-variable grid --max-memory 2GB", "H2Matrix", 1e-8),
    ],
)
def test_invert_then_info(problem, run, options, kind, tol):
    assert kind in run(f"invert {options} --out B.hmx")
    assert error_of(hm.load("B.hmx"), problem) <= tol
    report = run("info B.hmx")
    assert kind in report
    assert "checksums match" in report


def test_invert_to_a_rank(problem, run):
    run("invert A.mtx --coords xy.txt --rank 2 --out B")
    assert hm.load("B").ranks.max() == 2


def test_nothing_is_written_without_out(problem, run):
    before = sorted(os.listdir())
    assert "--out FILE" in run("invert A.mtx")
    assert "all ones" in run("solve A.mtx")
    assert sorted(os.listdir()) == before


def test_invert_a_mesh(mesh, run):
    run("invert square.vtu --degree 2 --out B.hmx")
    assert error_of(hm.load("B.hmx"), hm.fem.LagrangeSpace(mesh, 2).stiffness()) <= 1e-8


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "mtx", "csv", "txt"])
@pytest.mark.parametrize("factors", [1.0, [1j, 2]])
def test_a_solution_reads_back_from_every_format(problem, run, suffix, factors):
    x = np.multiply.outer(np.sin(np.arange(problem.shape[0])), factors)
    np.save("b.npy", problem @ x)
    run(f"solve A.mtx --rhs b.npy --coords xy.txt --rtol 1e-13 --out x.{suffix}")
    found = hm.io.read_vectors(f"x.{suffix}")
    assert (found.shape, found.dtype) == (x.shape, x.dtype)
    np.testing.assert_allclose(found, x, atol=1e-10)


def test_solve_with_all_from_one_mat_file(problem, run):
    report = run("solve several.mat --variable M --rhs-variable load --out x.txt")
    np.testing.assert_allclose(2 * problem @ np.loadtxt("x.txt"), np.loadtxt("xy.txt")[:, 0], 1e-7)
    assert float(report.partition("residual:")[2].split()[0]) <= 1e-10


def test_solve_a_mesh_into_a_field(mesh, run):
    run("solve square.vtu --degree 3 --out u.vtu")
    field = pytest.importorskip("meshio").read("u.vtu").point_data["u"]
    assert field.min() == 0
    assert field.max() == pytest.approx(0.0736713, rel=1e-3)  # of -Δu = 1 on the unit square


def test_info_on_a_matrix_and_a_mesh(mesh, run):
    scipy.io.mmwrite("saddle.mtx", np.array([[2.0, 1], [1, 0]]))
    assert run("info saddle.mtx").splitlines() == [
        "matrix:   2 x 2 float64, 3 entries",
        "symmetry: symmetric",
        "diagonal: 0 to 2 in size, zero in 1 rows",
    ]
    assert str(len(mesh.cells)) in run("info square.vtu")


def test_paper(problem, run):
    pytest.importorskip("matplotlib")
    run("paper --n 300 --alpha 3 --eta 1.5 --leaf-size 10 --out new/figures")
    assert {"figure1.png", "figure2.png", "figure2.csv"} <= set(os.listdir("new/figures"))


def test_the_module_runs_and_draws_a_bar_on_a_terminal(problem):
    terminal, stderr = pty.openpty()
    termios.tcsetwinsize(stderr, (24, 80))
    environment = os.environ | {"PYTHONPATH": str(Path(hm.__file__).parents[1])}
    command = [sys.executable, "-m", "hmatrix", "invert", "A.mtx"]
    report = subprocess.check_output(command, stderr=stderr, env=environment, text=True)
    os.set_blocking(terminal, False)
    assert b"%|" in os.read(terminal, 4096)
    assert "%|" not in report
    os.close(terminal)
    os.close(stderr)
