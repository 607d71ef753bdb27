"""The notebooks run at their small size with no network, and are stored with their pictures."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("name", ["quick_start", "earthquakes", "layer_in_a_network", "paper"])
def test_a_notebook_runs_and_draws_as_many_pictures_as_it_shows(name, tmp_path, monkeypatch):
    for variable, value in {"MEMIP_QUICK": "1", "MEMIP_OFFLINE": "1", "PYTHONPATH": str(ROOT)}.items():
        monkeypatch.setenv(variable, value)
    monkeypatch.setenv("MEMIP_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
