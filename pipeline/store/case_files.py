"""Stores a case so that it loads without the script that made it."""

from stillwake.case.file import case_text, held_files
from stillwake.case.settings import Case
from stillwake.core.files.held import HELD_FOLDER
from stillwake.core.files.storage import whole_file
from stillwake.core.runtime.parallel import on_root_only
from stillwake.store.folder import RunFolder


def store_case(folder: RunFolder, case: Case, name: str = "case.toml", heading: str = "") -> None:
    """The files that the case holds in memory go first, since its text names them."""

    def write_held() -> None:
        for file in held_files(case).values():
            path = folder.path / HELD_FOLDER / file.name
            if not path.is_file() or path.read_bytes() != file.content:
                with whole_file(path) as partial:
                    partial.write_bytes(file.content)

    on_root_only(folder.comm, write_held)
    folder.write(name, heading + case_text(case, folder.path))
