import numpy as np
import pytest
from scipy.sparse.linalg import splu

import hmatrix as hm

# The file, its matrix's name, and where its coordinates are.
NONSINGULAR = [
    ("bodyy4.rb", None, ("bodyy4_coord.mtx", None)),
    ("rail_20209_c60A.mtx", None, None),
    ("bcsstk14.hb", None, None),
    ("fidap036.hb", None, None),
    ("Condif2Mat.mat", None, None),
    ("tuma2.mtx", None, None),
    ("helmholtz_2D.mat", "A", ("helmholtz_2D.mat", "vertices")),
    ("bar.mat", "A", None),
    ("recirc_flow.mat", "A", None),
    ("neglapl_3_30.mm", None, None),
    ("cg20.cua", None, None),
    ("drivencavity__mats_NV3042_Re1.mat", "A", ("drivencavity__mats_NV3042_Re1.mat", "coors")),
]


def power_iteration(apply, apply_adjoint, n):
    x = np.random.default_rng(0).standard_normal(n)
    for _ in range(8):
        y = apply(x / np.linalg.norm(x))
        x = apply_adjoint(y / np.linalg.norm(y))
    return np.linalg.norm(x)


@pytest.mark.parametrize("name, variable, points", NONSINGULAR, ids=[row[0] for row in NONSINGULAR])
def test_against_superlu(public_data, name, variable, points):
    A = hm.io.read_matrix(public_data / "matrices" / name, variable)
    coords = points and hm.io.read_coords(public_data / "matrices" / points[0], points[1])
    if A.diagonal().all():
        lu = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    else:
        lu = splu(A.tocsc())
    n = A.shape[0]
    norm = power_iteration(lu.solve, lambda y: lu.solve(y, "H"), n)
    for format in ["h2", "h"] if n < 15_000 else ["h2"]:
        B = hm.inverse(A, coords, tol=1e-6, format=format)
        error = power_iteration(
            lambda x, B=B: lu.solve(x) - B @ x, lambda y, B=B: lu.solve(y, "H") - B.H @ y, n
        )
        assert error <= 1e-6 * norm


@pytest.mark.parametrize(
    "name, variable", [("pyamg.mat", "A"), ("taylorcouette_16_jac.mtx.gz", None)]
)
def test_singular(public_data, name, variable):
    with pytest.raises(hm.SingularMatrixError):
        hm.inverse(hm.io.read_matrix(public_data / "matrices" / name, variable), tol=1e-6)
