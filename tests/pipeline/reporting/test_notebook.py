"""The example notebook in a real kernel, and what a user may do there after it."""

import base64
import io
import json
import os

import nbformat
import numpy as np
import pytest
from commands import BIN, DUCT, ROOT
from nbclient import NotebookClient
from PIL import Image

pytestmark = pytest.mark.slow

EXAMPLE = ROOT / "examples" / "channel.ipynb"
MARKUP = "<script>top.ran=1</script> $x^$ {{7*7}}"
LATER_CELLS = {
    "named": f"""
display(case.updated(name={MARKUP!r}))
display(result.model_copy(update={{"name": {MARKUP!r}, "warnings": [{MARKUP!r}]}}))
point = {{"settings": {{"key": {MARKUP!r}}}, "folder": "x", "error": {MARKUP!r}}}
display(sw.SweepResult(folder="x", version="0", name={MARKUP!r}, ranks=1, points=[point]))
""",
    "ranks": f"!'{BIN / 'stillwake'}' run '{DUCT}' --until spectrum -n 2 -o duct",
    "stopped": f"""
import signal
handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
interrupts = [signal.SIGINT]

def law(t, y):
    if interrupts:
        signal.raise_signal(interrupts.pop())
    return [0.0]

duct = sw.load_case({str(DUCT)!r}, {{"simulation.end": 5.0}})
stopped = sw.Study(duct, "duct", controller=law, verbose=True)
stopped.run("simulate")
""",
    "resumed": """
assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
stopped.run("simulate").simulation.end
""",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebook")


@pytest.fixture(scope="module")
def outputs(folder):
    """Those of each cell of code, by the name of a later one, or else by its last line."""
    notebook = nbformat.read(EXAMPLE, 4)
    for name, source in LATER_CELLS.items():
        tags = ["raises-exception"] * (name == "stopped")
        notebook.cells.append(nbformat.v4.new_code_cell(source, metadata={"tags": tags}))
    # As for a user: PETSc has no options, and no profile or kernel of this machine's takes part.
    own = dict.fromkeys(("IPYTHONDIR", "JUPYTER_DATA_DIR"), str(folder / "profile"))
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}})
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PETSC_OPTIONS")
        for name, value in own.items():
            patch.setenv(name, value)
        client.execute(env=dict(os.environ))
    names = {source: name for name, source in LATER_CELLS.items()}
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return {names.get(cell.source, cell.source.splitlines()[-1]): cell.outputs for cell in code}


def printed(outputs):
    return "".join(output.get("text", "") for output in outputs)


def test_it_is_stored_without_outputs():
    assert not any(cell.get("outputs") for cell in nbformat.read(EXAMPLE, 4).cells)


def test_it_stabilises_the_wake_and_exports_the_controller(outputs, folder):
    shown = outputs["result"][-1].data
    assert "The flow was stabilised" in shown["text/html"]
    assert "verdict='stabilised'" in shown["text/plain"]
    assert "gain        done in" in printed(outputs["result"])
    assert "<dd>unstable</dd>" in outputs["study.spectrum"][-1].data["text/html"]
    assert json.loads((folder / "runs/notebook/export/controller.json").read_text())
    assert not [o for cell in outputs.values() for o in cell if o.get("name") == "stderr"]


def test_figures_show_without_pyplot_and_take_a_new_style(outputs, folder):
    def share_of_blue(cell):
        image = Image.open(io.BytesIO(base64.b64decode(outputs[cell][-1].data["image/png"])))
        red, _, blue = np.asarray(image.convert("RGB"), float).T
        return np.mean(blue > red + 100)

    assert share_of_blue('pictures["Vorticity at the end"]') > 0.001
    assert share_of_blue("lift") == 0
    assert (folder / "lift.pdf").read_bytes().startswith(b"%PDF")


def test_a_users_text_stays_text(outputs):
    pages = [output.data["text/html"] for output in outputs["named"]]
    assert [page.count("&lt;script&gt;top.ran=1") for page in pages] == [1, 2, 3]
    assert not any("<script" in page or "49" in page.split("$x^$")[1][:9] for page in pages)


def test_a_cell_starts_ranks_whose_folder_the_kernel_goes_on_with(outputs):
    assert "spectrum    done in" in printed(outputs["ranks"])
    assert "\x1b" not in printed(outputs["ranks"])
    assert "spectrum    kept" in printed(outputs["stopped"])


def test_an_interrupt_stops_a_cell_and_the_next_goes_on(outputs):
    assert outputs["stopped"][-1].ename == "StoppedError"
    assert float(outputs["resumed"][-1].data["text/plain"]) == pytest.approx(5)
