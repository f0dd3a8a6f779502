import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import hmatrix as hm


@pytest.mark.parametrize(
    "name",
    [
        "rail_20209_c60A.mtx",
        "Condif2Mat.mat",
        "tuma2.mtx",
        "neglapl_3_30.mm",
        "taylorcouette_16_jac.mtx.gz",
    ],
)
def test_matrix_market_agrees_with_scipy(public_data, name):
    path = public_data / "matrices" / name
    assert (hm.io.read_matrix(path) != sp.csr_array(scipy.io.mmread(path))).nnz == 0


@pytest.mark.parametrize("name", ["helmholtz_2D.mat", "bar.mat", "recirc_flow.mat", "pyamg.mat"])
def test_mat_files_agree_with_scipy(public_data, name):
    path = public_data / "matrices" / name
    expected = scipy.io.loadmat(path)
    assert (hm.io.read_matrix(path) != sp.csr_array(expected["A"])).nnz == 0
    np.testing.assert_array_equal(hm.io.read_coords(path), expected["vertices"])


def test_a_mat_file_of_many_variables(public_data):
    path = public_data / "matrices" / "drivencavity__mats_NV3042_Re1.mat"
    with pytest.raises(ValueError, match="'A'.*'M'.*'L2'.*'L1'.*variable="):
        hm.io.read_matrix(path)
    expected = sp.csr_array(scipy.io.loadmat(path, variable_names=["A"])["A"])
    assert (hm.io.read_matrix(path, "A") != expected).nnz == 0
    assert hm.io.read_coords(path).shape == (1521, 2)


@pytest.mark.parametrize(
    ("name", "header_lines", "width", "is_symmetric"),
    [("bodyy4.rb", 4, 25, True), ("bcsstk14.hb", 4, 20, True)]
    + [("fidap036.hb", 5, 21, False), ("cg20.cua", 4, 15, False)],
)
def test_harwell_boeing_agrees_with_plain_slicing(
    public_data, name, header_lines, width, is_symmetric
):
    path = public_data / "matrices" / name
    lines = path.read_text().replace("D", "E").splitlines()
    ends = header_lines + np.cumsum([0, *map(int, lines[1].split()[1:4])])
    n = int(lines[2].split()[1])

    def fields(section, width):
        cards = (line.rstrip() for line in lines[ends[section] : ends[section + 1]])
        return [card[k : k + width] for card in cards for k in range(0, len(card), width)]

    widths = [int(form.split("I")[1].rstrip(")")) for form in lines[3].split()[:2]]
    pointers, rows = (np.array(fields(k, widths[k]), int) - 1 for k in (0, 1))
    values = np.array(fields(2, width), float).view(complex if lines[2][0] == "C" else float)
    expected = sp.csc_array((values, rows, pointers), (n, n))
    if is_symmetric:
        expected = expected + sp.tril(expected, -1).T
    assert (hm.io.read_matrix(path) != expected).nnz == 0


def test_coordinates_and_a_carried_right_side(public_data):
    path = public_data / "matrices" / "bodyy4_coord.mtx"
    np.testing.assert_array_equal(hm.io.read_coords(path), scipy.io.mmread(path))
    assert hm.io.read_vectors(public_data / "matrices" / "fidap036.hb").shape == (3079,)
