import re
import shutil
import sys

import pytest

from tests.processes import ROOT, python, run

STEPS = """
import numpy as np, scipy.sparse as sp, hmatrix as hm, stepping
A, coords = hm.gallery.poisson2d(400)
S = sp.eye_array(A.shape[0]) + 0.1 * A
expected = np.linalg.matrix_power(np.linalg.inv(S.toarray()), 20).sum(axis=1)
for solver in hm.inverse(S, coords, tol=1e-10), hm.cholesky(S, coords, tol=0):
    u = np.ones(A.shape[0])
    stepping.advance(solver, u, 20)
    print(abs(u - expected).max())
"""


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "examples" / "compiled", tmp_path / "compiled")


def make(target, folder):
    run("make", target, f"PYTHON={sys.executable}", "CFLAGS=-O0 -Wall", cwd=folder)


def test_a_c_program_applies_an_inverse_while_another_thread_holds_the_gil(folder):
    make("host", folder)
    errors = re.findall(r"no error; relative error (\S+)", run(folder / "host"))
    assert len(errors) == 2
    assert max(map(float, errors)) < 1e-6


def test_a_cython_loop_takes_time_steps(folder):
    make("stepping.so", folder)
    errors = python("-c", STEPS, cwd=folder, PYTHONSAFEPATH="").split()
    assert len(errors) == 2
    assert max(map(float, errors)) < 1e-8
