"""Another commit of this repository, installed so that it can be timed beside today's code."""

import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parents[2]


def install(commit: str, scratch: Path) -> Path:
    """Returns the folder to put first on PYTHONPATH. It borrows today's libraries."""
    source = scratch / "other-source"
    site = scratch / "other-site"
    source.mkdir()
    command = ["git", "-C", str(_ROOT), "archive", "--end-of-options", commit]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"error: --against {commit}: {archive.stderr.decode(errors='replace').strip()}")
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    pip = [sys.executable, "-P", "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--disable-pip-version-check", "--target", site, source], check=True)
    return site
