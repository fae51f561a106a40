"""The code in the README and the manual runs. Building the docs runs the examples."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

import skinv

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page(page, tmp_path, monkeypatch, capsys):
    """Its blocks share their names. Each shows something, and warns only if it says so."""
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in PAGES[page]:
        plt.close("all")
        with pytest.warns(skinv.FitWarning) if "# This warns." in code else nullcontext():
            exec(code, namespace)
        assert capsys.readouterr().out or plt.get_fignums()


@pytest.mark.parametrize(
    "name", [name for name in skinv.__all__ if hasattr(getattr(skinv, name), "fit")]
)
def test_an_estimator_says_what_it_minimises_and_has_an_example_and_a_see_also(name):
    text = inspect.getdoc(getattr(skinv, name))
    assert "minimis" in text.partition("\nParameters\n")[0].lower()
    assert "\n\nSee Also\n--------\n" in text and "\n\nExamples\n--------\n>>>" in text


def test_the_reference_lists_every_public_name():
    listed = set((ROOT / "docs/reference.md").read_text().split())
    modules = (skinv, skinv.operators, skinv.datasets, skinv.models, skinv.plot)
    assert {name for module in modules for name in module.__all__} - listed == {
        "operators",
        "datasets",
        "plot",
    }


def test_an_example_without_its_data_says_where_to_get_them(tmp_path):
    script, environment = (
        ROOT / "examples/measured_pumping_test.py",
        os.environ | {"SKINV_DATA": str(tmp_path)},
    )
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert "mbakker7/ttim" in run.stderr and "Traceback" not in run.stderr
