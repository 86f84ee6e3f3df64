"""Executes the tutorial notebook in a real kernel."""

import os
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_tutorial_shows_its_pictures_and_finds_the_iodine(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path)}
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5
    rows = [line.split() for line in outputs[-1].data["text/plain"].splitlines()]
    iodine = {row[0]: float(row[4]) for row in rows if row[1] == "iodine"}
    assert iodine == pytest.approx({"vial": 8, "background": 0}, abs=0.3)
