import ast
import sys

import pytest
from commands import ROOT, execute

import stillwake

MAY_IMPORT = {
    "core": {"core"},
    "mesh": {"core", "mesh"},
    "flow": {"core", "mesh", "flow"},
    "reduction": {"core", "reduction"},
    "control": {"core", "reduction", "control"},
}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(folder):
    names = list(imports(folder))
    assert {name[1] for name in names if name[0] == "stillwake"} <= MAY_IMPORT[folder]
    if "mesh" not in MAY_IMPORT[folder]:
        assert not {name[0] for name in names} & {"dolfinx", "gmsh", "ufl"}


def test_every_public_name_loads():
    assert [getattr(stillwake, name).__name__ for name in stillwake.__all__] == stillwake.__all__


def test_our_control_folder_is_not_taken_for_python_control():
    code = "try:\n import control\nexcept ImportError as error:\n print(error)"
    assert "stillwake.control" in execute([sys.executable, "-c", code], cwd=ROOT)
