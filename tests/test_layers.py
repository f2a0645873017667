"""No import runs upwards or in a circle, be it inside a function or under TYPE_CHECKING."""

import ast
import functools
import graphlib
import json
import sys

import pytest
from commands import BIN, ROOT, execute

import stillwake

CORE = {"core.runtime", "core", "core.solvers", "core.eigen", "core.files"}
NUMERICS = CORE | {"mesh", "flow", "reduction", "control", "simulation"}
PIPELINE = {"case", "store", "stages", "reporting", "study", "sweeps", "gym", "rig", "cli"}
MAY_IMPORT = {
    "core.runtime": set(),
    # A system owns its solvers, which know its matrices alone.
    "core": {"core.runtime", "core.solvers"},
    "core.solvers": {"core.runtime", "core"},
    "core.eigen": {"core.runtime", "core", "core.solvers"},
    "core.files": CORE,
    "mesh": CORE,
    "flow": CORE | {"mesh"},
    "reduction": CORE,
    "control": CORE | {"reduction"},
    "simulation": NUMERICS,
    "case": NUMERICS,
    "store": NUMERICS | {"case"},
    "stages": NUMERICS | {"case", "store"},
    "reporting": NUMERICS | {"case", "store"},
    "study": NUMERICS | {"case", "store", "stages", "reporting"},
    "sweeps": NUMERICS | {"case", "store", "stages", "reporting", "study"},
    "gym": NUMERICS | {"case", "store", "stages", "reporting", "study"},
    "rig": NUMERICS | {"case", "store", "stages", "reporting", "sweeps"},
    "cli": NUMERICS | PIPELINE | {""},
    "": NUMERICS | PIPELINE - {"cli"},
    "__main__": {"cli"},
}


def modules():
    """Each module's name below stillwake, and its source."""
    for folder in ("core", "mesh", "flow", "reduction", "control", "simulation", "pipeline"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            yield ".".join(p for p in parts if p not in ("pipeline", "__init__")), path.read_text()


@functools.cache
def imports(source):
    return list(_imports(source))


def _imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def longest_prefix(name, known):
    while name not in known:
        name = name.rpartition(".")[0]
    return name


def graph(sources):
    """The modules of ours that each imports."""
    return {
        module: {
            longest_prefix(name.partition(".")[2], sources)
            for name in imports(source)
            if name.split(".")[0] == "stillwake"
        }
        for module, source in sources.items()
    }


def upward_imports(sources):
    layer = {module: longest_prefix(module, MAY_IMPORT) for module in sources}
    assert [module for module in sources if module and not layer[module]] == []
    return [
        (module, other)
        for module, others in graph(sources).items()
        for other in others
        if layer[other] not in MAY_IMPORT[layer[module]] | {layer[module]}
    ]


SOURCES = dict(modules())
SOURCES[""] += (ROOT / "pipeline" / "__init__.pyi").read_text()


def test_no_import_runs_upwards():
    assert upward_imports(SOURCES) == []


def test_no_import_runs_in_a_circle():
    assert set(graphlib.TopologicalSorter(graph(SOURCES)).static_order()) == set(SOURCES)


@pytest.mark.parametrize("hidden", ["def f():\n    {}", "if TYPE_CHECKING:\n    {}"])
def test_hidden_imports_are_seen(hidden):
    faulty = SOURCES | {"store.folder": hidden.format("from stillwake.stages import runner")}
    assert upward_imports(faulty) == [("store.folder", "stages.runner")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph(faulty)).prepare()


def test_the_matrix_layers_know_no_mesh():
    for module, source in SOURCES.items():
        if module.split(".")[0] in ("core", "reduction", "control"):
            assert not {name.split(".")[0] for name in imports(source)} & {"dolfinx", "gmsh", "ufl"}


def test_the_pipeline_has_few_files_at_its_top_and_no_folder_hides_a_function():
    entries = [path for path in (ROOT / "pipeline").iterdir() if path.name != "__pycache__"]
    assert sum(path.is_file() for path in entries) <= 8
    assert not {path.stem for path in entries} & set(stillwake.__all__)


@pytest.mark.slow
def test_an_editor_follows_every_import_without_an_installation(tmp_path):
    wanted = [f"import stillwake.{module}" for module in SOURCES if module]
    wanted += ["import stillwake.absent", "reveal_type(stillwake.load_case('dfg').updated())"]
    (tmp_path / "script.py").write_text("\n".join(wanted))
    execute([sys.executable, "-m", "venv", "--without-pip", tmp_path / "empty"])
    command = [BIN / "pyright", "--outputjson", "--project", ROOT]
    command += ["--pythonpath", tmp_path / "empty" / "bin" / "python", tmp_path / "script.py"]
    output = execute(command, status=1, env={"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"})
    report = json.JSONDecoder().raw_decode(output[output.index("{") :])[0]
    found = [entry["message"] for entry in report["generalDiagnostics"]]
    assert len(found) == 2 and "stillwake.absent" in found[0] and found[1].endswith('"Case"')


def test_every_public_name_loads():
    assert [getattr(stillwake, name).__name__ for name in stillwake.__all__] == stillwake.__all__


def test_our_control_folder_is_not_taken_for_python_control():
    code = "try:\n import control\nexcept ImportError as error:\n print(error)"
    assert "stillwake.control" in execute([sys.executable, "-c", code], cwd=ROOT)
