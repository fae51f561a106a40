"""The code in the README and the manual runs. Building the docs runs the examples."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skinv

ROOT = Path(__file__).parent.parent
BLOCKS = {
    f"{page.name}:{number}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


@pytest.mark.parametrize("name", BLOCKS)
def test_code_block(name, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec(BLOCKS[name], {})
    assert capsys.readouterr().out or len(list(tmp_path.iterdir())) > 1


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
