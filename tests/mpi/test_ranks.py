import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import hmatrix as hm

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
)
ROOT = Path(__file__).parents[2]
# Open MPI needs leave to run as root, and on more ranks than cores.
PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}

pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="pip install mpich mpi4py")


def on_ranks(ranks, *arguments):
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=200,
        cwd=ROOT,
        env=os.environ | PERMISSIONS,
    )


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_on_ranks(ranks, tmp_path):
    run = on_ranks(ranks, "-m", "mpi4py", "-m", "tests.mpi.on_ranks", tmp_path)
    assert run.returncode == 0, run.stderr
    assert run.stdout == "all checks passed\n"


def test_command(tmp_path):
    A, _ = hm.gallery.lshape(800)
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    run = on_ranks(
        2, "-m", "hmatrix", "invert", tmp_path / "A.mtx", "--mpi", "--out", tmp_path / "B.hmx"
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("2 ranks") == 1
    x = np.ones(A.shape[0])
    np.testing.assert_allclose(hm.load(tmp_path / "B.hmx") @ (A @ x), x, rtol=1e-4)


def test_command_names_a_mistake_once(tmp_path):
    run = on_ranks(2, "-m", "hmatrix", "invert", tmp_path / "missing.mtx", "--mpi")
    assert run.returncode != 0
    assert run.stderr.count("missing.mtx") == 1
    assert "Traceback" not in run.stderr
