"""Every tutorial runs to its end, without a failed solve, and draws something."""

import runpy
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"))


@pytest.mark.filterwarnings("error::irpnm_model.ConvergenceWarning")
@pytest.mark.parametrize("script", TUTORIALS, ids=lambda script: script.stem)
def test_tutorial(script, monkeypatch, tmp_path):
    assert jupytext.read(script).cells[0].source.startswith("# ")
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(script), run_name="__main__")
        assert plt.get_fignums()
    finally:
        plt.close("all")
