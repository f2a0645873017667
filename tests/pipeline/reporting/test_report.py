"""The report of runs, sweeps and matrices, as a file and in a browser."""

import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageSequence

import stillwake
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.mesh.triangulation import Triangulation
from stillwake.reporting.charts.time_series import envelope
from stillwake.reporting.page import write_report
from stillwake.reporting.pictures.animation import MOST_BYTES, wake_gif
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.window import Window, around, body_points, bounds
from stillwake.reporting.verdict import headline
from stillwake.store.results import SweepPoint, SweepResult

MARKUP = "</title><script>top.ran=1</script><img src=x onerror=top.ran=1> $\\oops{$ {{7*7}} 渦"
FORMULA = '=SUM(1,2)&"$x^$"'
SHORT = {"mesh.level": 0, "simulation.end": 1.0, "simulation.switch_on": 0.4}
OVER_TIME = {"Energy", "Inputs", "Drag", "Lift"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.source = [], "", path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.titles = set(re.findall(r"<figure[^>]*>\s*<h3>(.*?)</h3>", self.source))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A short run with output feedback, whose names look like markup and formulas."""
    slots = [
        {"type": "slot", "boundary": "Body", "angles": [50, 80], "label": MARKUP},
        {"type": "slot", "boundary": "Body", "angles": [-80, -50], "label": FORMULA},
    ]
    changes = SHORT | {"name": MARKUP, "actuators": slots, "control.feedback": "output"}
    return stillwake.run(stillwake.load_case("channel", changes), tmp_path_factory.mktemp("run"))


@pytest.fixture
def copy(run, tmp_path):
    return Path(shutil.copytree(run.folder, tmp_path / "copy"))


def sweep_report(folder, points, **figures):
    result = SweepResult(folder=folder, version="0", name=MARKUP, ranks=1, points=points, **figures)
    (folder / "summary.json").write_text(result.model_dump_json(exclude_none=True), "utf-8")
    return write_report(folder)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Three keys, with text and lists as values, and a point that failed."""
    folder = tmp_path_factory.mktemp("sweep")
    names = ("growth_rate", "frequency", "drag", "gain_norm", "margin", "robust_margin")
    points = [
        SweepPoint(
            settings={"reynolds": reynolds, "name": text, "actuators.1.angles": angles},
            folder=f"re{reynolds}_{index} #?",
            stabilised=reynolds < 300,
            **dict.fromkeys(names, reynolds / 100 - 2.4 + index / 5),
        )
        for index, (text, angles) in enumerate([(MARKUP, [50, 80]), (FORMULA, [40, 70])])
        for reynolds in (200, 300)
    ]
    points.append(
        SweepPoint(settings=points[0].settings | {"reynolds": 400}, folder="x", error=MARKUP)
    )
    (folder / points[0].folder).mkdir()
    (folder / points[0].folder / "report.html").touch()
    figures = {"critical_reynolds": 240, "design_reynolds": 300, "errors": [FORMULA]}
    return sweep_report(folder, points, **figures)


def test_a_run_shows_its_verdict_first_and_every_picture(run):
    page = Page(run.folder / "report.html")
    assert page.text.index(headline(run)) < page.text.index(run.warnings[0])
    assert page.text.index(run.warnings[0]) < page.text.index("Key figures")
    assert page.titles >= OVER_TIME | {
        "The wake in motion", "The base flow", "Spectra", "Riccati convergence", "Bode plot",
        "The unstable mode", "The gain of u1", "The gain of u2", "Mesh", "Close view",
    }  # fmt: skip
    assert {"Before", "After"} <= {title.split(":")[0] for title in page.titles}
    assert "missing or damaged" not in page.text
    assert any("state feedback, controller" in image["alt"] for image in page.all("img"))
    for image in page.all("img"):
        assert image["alt"]
        picture = Image.open(io.BytesIO(base64.b64decode(image["src"].split(",")[1])))
        assert np.asarray(picture.convert("L")).std() > 5


def test_names_and_labels_stay_text(run, sweep):
    for page in map(Page, (run.folder / "report.html", sweep)):
        assert MARKUP in page.text
        assert FORMULA in page.text
        assert not page.all("script")
        assert all(image["src"].startswith("data:image/") for image in page.all("img"))


@pytest.mark.slow
def test_a_script_gets_the_very_figures_of_the_page_and_changes_no_file(run, sweep):
    for path in (run.folder / "report.html", sweep):
        stamps = {file: file.stat().st_mtime_ns for file in path.parent.rglob("*")}
        figures = list(stillwake.pictures(path.parent).values())
        assert stamps == {file: file.stat().st_mtime_ns for file in path.parent.rglob("*")}
        stills = [image["src"] for image in Page(path).all("img") if "image/png" in image["src"]]
        assert len(figures) == len(stills)
        for index in (0, -1):
            assert figures[index].png() == base64.b64decode(stills[index].split(",")[1])


@pytest.mark.slow
def test_a_script_is_warned_of_the_pictures_that_are_lost(copy):
    (copy / "stages" / "mesh.npz").unlink()
    with pytest.warns(UserWarning, match="mesh.npz is missing"):
        assert {"Spectra", "Mesh"} & stillwake.pictures(copy).keys() == {"Spectra"}
    with pytest.raises(InputError, match="a result or its folder"):
        stillwake.pictures(stillwake.load_case("dfg"))


def test_the_animation_shows_when_the_feedback_comes_on(run):
    times = read_own_arrays(run.folder / "stages" / "simulate.npz")["frame_times"]
    with Image.open(run.folder / "wake.gif") as gif:
        corners = [frame.convert("RGB").getpixel((1, 1)) for frame in ImageSequence.Iterator(gif)]
    assert [green > blue for _, green, blue in corners] == list(times >= run.simulation.switch_on)


def test_an_animation_of_noise_still_keeps_to_its_size():
    frames = list(np.random.default_rng(0).uniform(-1, 1, (16, 200, 600)))
    gif = wake_gif(frames, np.ones((200, 600), bool), np.arange(16.0), None, 1.0)
    assert len(gif) < MOST_BYTES


@pytest.mark.parametrize(
    ("damaged", "lost", "kept"),
    [
        (["stages/mesh.npz", "timeseries.csv", "stages/reduce.npz"], {"Mesh", "Energy"}, "Spectra"),
        (
            ["stages/steady.npz", "stages/gain.npz", "stages/linearize.npz", "case.toml"],
            {"The base flow", "The wake in motion", "The gain of u1", "Riccati convergence"},
            "Mesh",
        ),
        (["stages/simulate.npz", "stages/spectrum.npz"], {"The unstable mode"}, "Energy"),
    ],
)
def test_a_damaged_file_costs_only_its_pictures(copy, damaged, lost, kept):
    (copy / damaged[0]).unlink()
    for name in damaged[1:]:
        (copy / name).write_bytes(b"\xff" + (copy / name).read_bytes()[:200])
    page = Page(write_report(copy))
    assert kept in page.titles
    assert not lost & page.titles
    assert all(f"{name} is missing or damaged" in page.text for name in damaged)


def test_a_bare_flow_is_reported_after_any_stage(tmp_path):
    bare = {"actuators": [], "sensors": [], "control.feedback": "none", "reynolds": 150}
    case = stillwake.load_case("channel", SHORT | bare | {"boundaries.Body.forces": False})
    study, before = stillwake.Study(case, tmp_path), dict(matplotlib.rcParams.copy())
    for stage, title in (("mesh", "Mesh"), ("steady", "The base flow"), ("simulate", "Energy")):
        study.run(stage)
        page = Page(write_report(tmp_path))
        assert title in page.titles
        assert "missing or damaged" not in page.text
    assert page.titles & OVER_TIME == {"Energy"}
    assert "The leading mode, which is stable" in page.titles
    assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.slow
def test_a_users_matrices_get_the_linear_charts(run, tmp_path):
    command = [Path(sys.executable).with_name("stillwake"), "lqr", run.folder / "system.mat"]
    subprocess.run([*command, "-o", tmp_path], check=True, capture_output=True, timeout=120)
    page = Page(write_report(tmp_path))
    assert page.titles == {"Spectra", "Riccati convergence"}
    assert "missing or damaged" not in page.text


@pytest.mark.parametrize("summary", [None, "[]", '{"format": 1}', '{"format": 1, "points": 3}'])
def test_any_other_folder_is_refused(tmp_path, summary):
    if summary:
        (tmp_path / "summary.json").write_text(summary)
    with pytest.raises(InputError):
        write_report(tmp_path)
    assert not (tmp_path / "report.html").exists()


def test_a_sweep_plots_its_figures_and_links_the_reports_that_exist(sweep):
    page = Page(sweep)
    assert page.titles == {
        "Lines", "Growth rate", "Frequency", "Drag", "Gain norm", "Closed-loop margin",
        "Robust margin", "Stabilised", "Map: growth rate", "Map: frequency", "Map: drag",
        "Map: gain norm", "Map: closed-loop margin", "Map: robust margin",
    }  # fmt: skip
    assert "1 of 5 points FAILED" in page.text
    assert [link["href"] for link in page.all("a")] == ["./re200_0%20%23%3F/report.html"]
    assert Image.open(sweep.with_name("sweep.png")).width > 2000


@pytest.mark.parametrize(
    "values", [[FORMULA, MARKUP], [[1, 2], [3, 4]], [1e-3, 1, "auto"], [1, 99]]
)
def test_a_sweep_is_plotted_against_whichever_key_varies(tmp_path, values):
    points = [
        SweepPoint(settings={"reynolds": 400, "key": value}, folder="x", drag=index)
        for index, value in enumerate(values)
    ]
    images = Page(sweep_report(tmp_path, points)).all("img")
    assert [image["alt"] for image in images] == ["Drag against key"]


def test_a_sweep_in_which_all_failed_has_a_page(tmp_path):
    point = SweepPoint(settings={"reynolds": 400}, folder="x", error="Newton diverged.")
    assert "Newton diverged." in Page(sweep_report(tmp_path, [point])).text
    assert (tmp_path / "sweep.png").exists()


def test_pixels_follow_a_quadratic_field_and_leave_out_the_body(run):
    stored = read_own_arrays(run.folder / "stages" / "mesh.npz")
    mesh = Triangulation(stored["points"], stored["cells"], ())
    raster = Raster(mesh, bounds(mesh.points), 500)
    x, y = np.meshgrid((np.arange(500) + 0.5) / 100, 1 - (np.arange(100) + 0.5) / 100)
    body = bounds(body_points(mesh))
    near = np.hypot(x - 1, y - 0.5) < body.size.max()
    errors = np.abs(raster(mesh.points.prod(axis=1)) - x * y)
    assert raster.fluid[~near].all()
    assert errors[~near].max() < 1e-5
    assert errors[raster.fluid].max() < 1e-2
    assert (~raster.fluid).sum() / 100**2 == pytest.approx(np.pi / 4 * body.size.prod(), rel=0.15)


def test_a_window_closes_in_on_a_large_domain_and_stays_inside():
    domain = Window(np.array([-50.0, -50.0]), np.array([20.0, 50.0]))
    window = around(np.array([[0.0, -1.0], [20.0, 1.0]]), domain)
    assert (window.low <= [0, -1]).all()
    assert window.high[0] == pytest.approx(20)
    assert (window.size < [30, 10]).all()


@pytest.mark.parametrize("count", [1, 1501, 300_007])
def test_a_thinned_series_keeps_its_peaks_and_ends(count):
    values = np.random.default_rng(0).normal(size=count)
    kept = envelope(values)
    assert len(kept) < 4000
    assert {0, count - 1, values.argmin(), values.argmax()} <= set(kept)


PHONE = """<iframe src="page.html" style="width: 360px; border: 0"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, root = page.documentElement;
  document.querySelector("pre").textContent = JSON.stringify({
    loaded: [...page.images].map(image => image.naturalWidth > 0),
    fetched: frames[0].performance.getEntriesByType("resource").map(entry => entry.name),
    overflow: root.scrollWidth - root.clientWidth,
    heading: page.querySelector("h1").textContent,
    ran: "ran" in window,
  });
};
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
@pytest.mark.parametrize("kind", ["run", "sweep"])
@pytest.mark.parametrize("policy", [True, False], ids=["as written", "without its policy"])
def test_a_browser_shows_all_offline_at_the_width_of_a_phone(run, sweep, tmp_path, kind, policy):
    page = Page(sweep if kind == "sweep" else run.folder / "report.html")
    # The policy would hide a script or an address that slipped through.
    source = page.source if policy else page.source.replace("Content-Security-Policy", "none")
    (tmp_path / "page.html").write_text(source, encoding="utf-8")
    (tmp_path / "phone.html").write_text(PHONE)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    command.append((tmp_path / "phone.html").as_uri())
    shown = subprocess.run(command, check=True, capture_output=True, encoding="utf-8", timeout=60)
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", shown.stdout)[1]))
    assert seen["loaded"] == [True] * len(page.all("img"))
    assert seen["fetched"] == []
    assert not re.search(r"https?://|url\(|@import", page.source)
    assert seen["overflow"] == 0
    assert seen["heading"].startswith(MARKUP)
    assert not seen["ran"]
