import re
import runpy
from pathlib import Path

DEMO = Path(__file__).parents[1] / "examples" / "demo.py"


def test_the_demo_reports_an_error_within_its_tolerance(capsys):
    runpy.run_path(str(DEMO))["main"](2000)
    figures = dict(re.findall(r"^(Build time|Memory|Error) +(\S+)", capsys.readouterr().out, re.M))
    assert len(figures) == 3
    assert 0 < float(figures["Error"]) <= 1e-6
