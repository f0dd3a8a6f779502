"""Files of every released format version open whole. Each has its expected products beside it.

`python -m tests.test_saved_files` writes those of a new version, and never replaces any.
"""

from pathlib import Path

import numpy as np
import pytest

import hmatrix as hm
from hmatrix._persistence.container import VERSION
from tests.fuzz.samples import samples

FOLDER = Path(__file__).parent / "saved"
LARGEST_SAMPLE = 700_000


def fingerprint(saved):
    rows, cols = saved.shape
    x, y = np.cos(np.arange(cols)), np.sin(np.arange(rows))
    if isinstance(saved, hm.Factorization):
        return np.concatenate([saved.solve(x), saved.solve(y, trans="T"), saved.slogdet()])
    return np.concatenate([saved @ x, saved.T @ y, saved.diagonal()])


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_released_files_open(version, mmap):
    expected = np.load(FOLDER / f"version{version}" / "expected.npz")
    assert {name.partition("-")[2] for name in expected} == {"HMatrix", "H2Matrix", "Factorization"}
    for name, values in expected.items():
        saved = hm.load(FOLDER / f"version{version}" / f"{name}.hmx", mmap=mmap)
        # Some factors are in single precision.
        tolerance = 1e-4 if isinstance(saved, hm.Factorization) else 1e-12
        assert np.linalg.norm(fingerprint(saved) - values) <= tolerance * np.linalg.norm(values)


if __name__ == "__main__":
    folder, expected = FOLDER / f"version{VERSION}", {}
    folder.mkdir(parents=True)
    for number, sample in enumerate(samples()):
        if sample.nbytes < LARGEST_SAMPLE:
            name = f"{number:02}-{type(sample).__name__}"
            sample.save(folder / f"{name}.hmx")
            expected[name] = fingerprint(sample)
    np.savez(folder / "expected.npz", **expected)
