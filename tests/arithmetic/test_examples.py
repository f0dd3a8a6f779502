import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_schur_complement_solves_the_whole_problem():
    assert example("schur_complement")["main"](2500) < 1e-6


def test_the_single_layer_density_converges_to_the_exact_one():
    coarse, fine = map(example("single_layer")["main"], (300, 1200))
    assert fine < 0.6 * coarse < 0.03


def test_the_likelihood_peaks_at_the_true_length():
    script = example("matern_covariance")
    points, results = script["main"](800)
    assert max(results, key=lambda length: results[length][1]) == script["TRUE_LENGTH"]
    everything = np.arange(len(points))
    for length, (logdet, _) in results.items():
        dense = script["matern"](points, length)(everything, everything)
        assert logdet == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-6)
