"""An installed copy runs the main job from outside the checkout."""

import shutil
import sys
import sysconfig
from pathlib import Path

import pytest
from commands import QUICK, ROOT, execute, summary


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the files as they are now."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("core", "mesh", "flow", "reduction", "control", "simulation", "pipeline"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        execute(["git", *arguments], cwd=copy)
    return copy


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.validation)])
@pytest.mark.parametrize("fresh", [False, pytest.param(True, marks=pytest.mark.validation)])
def test_an_installed_copy_runs(repository, tmp_path, source, fresh):
    """A fresh environment installs every dependency; the other borrows those of the tests."""
    pip, target = [sys.executable, "-P", "-m", "pip"], f"git+{repository.as_uri()}"
    if source == "wheel":
        execute([*pip, "wheel", "--no-deps", "-w", tmp_path, repository])
        (target,) = tmp_path.glob("*.whl")
    venv = tmp_path / "venv"
    execute([sys.executable, "-m", "venv", *([] if fresh else ["--without-pip"]), venv])
    options = ["-c", ROOT / "constraints.txt"] if fresh else ["--no-deps"]
    execute([*pip, "--python", venv / "bin" / "python", "install", *options, target], timeout=900)
    if not fresh:
        (site,) = venv.glob("lib/*/site-packages")
        (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        for library in Path(sys.prefix, "lib").iterdir():
            if not library.name.startswith("python"):
                (venv / "lib" / library.name).symlink_to(library)
    where = execute(
        [venv / "bin" / "python", "-c", "import stillwake; print(stillwake)"], cwd=tmp_path
    )
    assert str(venv) in where
    execute(
        [venv / "bin" / "stillwake", "run", *QUICK, *(["-n", 2] if fresh else [])], cwd=tmp_path
    )
    folder = tmp_path / "runs" / "dfg-re100"
    assert summary(folder)["riccati"]["residual"] <= 1e-8 and (folder / "report.html").exists()
