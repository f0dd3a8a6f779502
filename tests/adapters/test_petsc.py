from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.processes import python

SCRIPT = Path(__file__).with_name("petsc_checks.py")


@pytest.mark.skipif(not find_spec("petsc4py"), reason="make test-petsc runs it")
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_preconditioner_class(ranks):
    passed = python(SCRIPT, ranks=ranks).split()
    assert len(passed) == SCRIPT.read_text().count("\ndef check_")
