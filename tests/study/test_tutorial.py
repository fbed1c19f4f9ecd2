"""The tutorial's notebook is made from its page. Run this file to make it again."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

DOCS = Path(__file__).parents[2] / "docs"


def notebook_of_the_page():
    pieces = re.split(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), flags=re.S)
    makers = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    cells = [makers[n % 2](text.strip(), id=f"cell-{n}") for n, text in enumerate(pieces)]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(
        cells=[cell for cell in cells if cell.source], metadata={"kernelspec": kernel}
    )


def test_the_notebook_is_the_page():
    stored = nbformat.read(DOCS / "tutorial.ipynb", 4)
    assert stored.cells == notebook_of_the_page().cells, f"run python {__file__}"


def test_the_notebook_runs_without_a_warning_and_shows_its_figures(tmp_path, monkeypatch):
    pytest.importorskip("kwant")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [each.text for each in outputs if "Warning" in each.get("text", "")] == []
    assert sum("image/png" in each.get("data", ()) for each in outputs) == 4
    assert (tmp_path / "tutorial.png").exists()


if __name__ == "__main__":
    nbformat.write(notebook_of_the_page(), DOCS / "tutorial.ipynb")
