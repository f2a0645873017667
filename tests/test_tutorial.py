"""A reader who follows docs/tutorial.md to the letter sees what it shows."""

import re
import shlex

import pytest
from commands import ROOT, python, stillwake

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def agrees(shown, printed):
    """A whole number exactly; any other to its last digit, or to 2%, as gmsh's versions differ."""
    if "." not in shown:
        return float(shown) == float(printed)
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return float(printed) == pytest.approx(float(shown), rel=0.02, abs=last_digit / 2)


def is_printed(line, output):
    pieces = [re.escape(text).replace("…", ".*") for text in re.split(NUMBER, line)]
    return any(
        all(map(agrees, re.findall(NUMBER, line), match.groups()))
        for match in re.finditer(f"^{f'({NUMBER})'.join(pieces)}$", output, re.M)
    )


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("loop -0.103 ± 0.74i, …", True),
        ("loop 0.103 ± 0.74i, …", False),
        ("loop -0.11 ± 0.74i, …", False),
        ("loop -0.103 ± 0.74i", False),
    ],
)
def test_a_line_is_compared_in_its_words_and_numbers(line, expected):
    assert is_printed(line, "size 3\nloop -0.1027 ± 0.7356i, -0.121\n") == expected


@pytest.mark.slow
def test_each_step_prints_what_the_page_shows(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    output = ""
    compared = 0
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language == "sh":
            program, *arguments = shlex.split(block)
            assert program == "stillwake"
            output = stillwake(*arguments, cwd=tmp_path)
        elif language == "python":
            (tmp_path / "example.py").write_text(block)
            output = python("example.py", cwd=tmp_path)
        elif language == "text":
            for line in block.splitlines():
                assert is_printed(line, output), f"{line}\nis not in\n{output}"
            compared += 1
        else:
            # A file's first line is a comment that ends in its name.
            with (tmp_path / block.splitlines()[0].split()[-1]).open("a") as file:
                file.write(block)
    assert compared == 7
    report = (tmp_path / "runs" / "bar-re60" / "report.html").read_text()
    for title in ("The unstable mode", "The wavemaker", "Spectra", "Energy", "Inputs"):
        assert f"<h3>{title}</h3>" in report
