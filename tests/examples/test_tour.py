"""The notebook and the example policy run as a user would run them."""

import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.filterwarnings("ignore:Proactor event loop")  # From zmq, on Windows.
def test_the_notebook_runs_from_top_to_bottom(tmp_path, monkeypatch):
    for name in ("TMPDIR", "TEMP", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=230).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    pages = [output.data.get("text/html", "") for output in outputs if "data" in output]
    printed = "".join(output.get("text", "") for output in outputs)
    assert any('<progress value="1.000"' in page and "1,024 of 1,024" in page for page in pages)
    assert any("<img" in page and "search gating" in page for page in pages)
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert "failed\nfinished" in printed
    assert "['frame-001.h5', 'frame-002.h5']" in printed
    assert "The scene reaches 12 m" in printed
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


def test_the_example_policy_is_plotted(tmp_path, capsys):
    runpy.run_path(str(EXAMPLES / "own_policy.py"))["main"](str(tmp_path / "p.png"), "2")
    assert "best_window: " in capsys.readouterr().out
    assert (tmp_path / "p.png").stat().st_size > 10_000
