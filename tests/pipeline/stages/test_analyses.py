"""`stillwake resolvent` and `stillwake growth`, on cases and on matrices."""

import json
import re
import shlex

import meshio
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import solid_flows
from commands import DUCT, in_process, stillwake, summary
from dense_gains import Gains, masked
from dense_reference import Dense, matrices_of, random_matrices, relative

import stillwake as sw
from stillwake.core.files.storage import write_arrays
from stillwake.core.sparse import multiply, own_rows
from stillwake.flow.regions import BoxMass
from stillwake.mesh.built_in.catalogue import build_geometry
from stillwake.reporting.verdict import headline
from stillwake.stages.amplification.flows import GrowthStage, ResolventStage
from stillwake.stages.linearize import LINEARIZE

OMEGAS, TIMES = [0.0, 1.5], [0.0, 0.2, 0.4]
UPSTREAM, DOWNSTREAM = [[0, 0], [0.7, 1]], [[9, 0.8], [1.1, -1]]
BOTH = {"resolvent.omega": OMEGAS, "growth.times": TIMES, "growth.tolerance": 1e-5}


def gains(folder, name):
    header, *rows = (folder / f"{name}.csv").read_text().splitlines()
    assert header == f"{'t' if name == 'growth' else 'omega'},gain,residual"
    return np.loadtxt(rows, delimiter=",", ndmin=2)[:, 1]


def analysed(case, folder, **options):
    study = sw.Study(case, folder, **options)
    for name in ("resolvent", "growth"):
        if getattr(case, name).values:
            study.run(name, skip="report")
    return study, study._product(LINEARIZE)


def masses(linear, box=None):
    """Dense: that of whole fields, and that of the free unknowns."""
    domain = linear.domain
    W = own_rows(domain.equations.M).toarray()
    if box:
        W = BoxMass(domain.space, box).times(np.eye(len(W)))
    return W, domain.P.T @ W @ domain.P


def test_boxes_tile_the_mass_matrix_and_integrate_over_their_part(channel):
    domain = channel._product(LINEARIZE).domain
    space, fields = domain.space, domain.space.unknowns.random(2)
    left, right = BoxMass(space, [[0, 0], [3.1, 1]]), BoxMass(space, [[5, 1], [3.1, 0]])
    whole = multiply(domain.equations.M, fields)
    assert relative(left.times(fields) + right.times(fields), whole) < 1e-12
    diagonal = domain.equations.M.getDiagonal().array
    assert relative(left.diagonal() + right.diagonal(), diagonal) < 1e-12
    along = np.tile([1.0, 0.0], space.size // 2)[:, None]
    assert (along.T @ right.times(along)).item() == pytest.approx(1.9, rel=0.01)


def test_gains_between_boxes_are_the_dense_ones_on_any_ranks(tmp_path, many):
    boxes = {"forcing": UPSTREAM, "response": DOWNSTREAM}
    keys = {f"{name}.{key}": boxes[key] for name in ("resolvent", "growth") for key in boxes}
    study, linear = analysed(sw.load_case(DUCT, BOTH | keys), tmp_path / "one")
    W_in, W_out = (masses(linear, box)[1] for box in boxes.values())
    right = Gains(Dense(matrices_of(linear.fluid)), W_in, W_out)
    assert gains(study.folder, "resolvent") == pytest.approx(right.harmonic(OMEGAS), rel=1e-6)
    assert gains(study.folder, "growth") == pytest.approx(right.transient(TIMES), rel=1e-4)

    options = ["--forcing", UPSTREAM, "--response", DOWNSTREAM, "-o", tmp_path / "many"]
    said = stillwake("resolvent", DUCT, "--omega", "0,1.5", *options, "-n", many)
    assert "from [0, 0.7] × [0, 1] into [1.1, 9] × [-1, 0.8]" in said
    assert gains(tmp_path / "many", "resolvent") == pytest.approx(right.harmonic(OMEGAS), rel=1e-6)
    one, several = (meshio.read(tmp_path / f / "fields/resolvent.vtu") for f in ("one", "many"))
    for name in ("forcing_real", "response_real"):
        assert relative(several.point_data[name], one.point_data[name]) < 1e-6
    errors = [summary(tmp_path / name)["resolution"]["resolvent"] for name in ("one", "many")]
    assert errors[0] == pytest.approx(errors[1], rel=1e-4)


@pytest.mark.parametrize("lag", [0.0, 0.3])
def test_the_closed_loop_counts_the_fluid_that_the_slot_moves(tmp_path, lag):
    keys = {"resolvent.loop": "closed", "growth.loop": "closed", "control.input_weight": 1e-3}
    keys |= {"actuators.1.lag": lag} if lag else {}
    study, linear = analysed(sw.load_case(DUCT, BOTH | keys), tmp_path)
    K, P = study.gain, linear.domain.P.toarray()
    whole, free = masses(linear)
    to_fields = np.hstack([P, linear.lifting]) if lag else P - linear.lifting @ K
    W_in = scipy.linalg.block_diag(free, 0.0) if lag else free
    dense = Dense(matrices_of(linear.system))
    right = Gains(dense, W_in, to_fields.T @ whole @ to_fields, K)
    assert gains(tmp_path, "resolvent") == pytest.approx(right.harmonic(OMEGAS), rel=1e-6)
    assert gains(tmp_path, "growth") == pytest.approx(right.transient(TIMES), rel=1e-4)
    assert relative(Gains(dense, W_in, W_in, K).transient(TIMES), right.transient(TIMES)) > 1e-3


@pytest.mark.parametrize(("has_controller", "delay"), [(True, 0.0), (True, 0.7), (False, 0.05)])
def test_a_controller_and_a_delay_are_in_the_loop(tmp_path, has_controller, delay):
    law = sw.Controller(*(np.array([[x]]) for x in (-2.0, 1.0, 5.0, -0.5)))
    keys = {"resolvent": {"omega": OMEGAS, "loop": "closed"}, "control.delay": delay}
    case = sw.load_case(DUCT, keys | ({} if has_controller else {"control.input_weight": 1e-2}))
    study, linear = analysed(case, tmp_path, controller=law if has_controller else None)
    dense, (whole, _) = Dense(matrices_of(linear.system)), masses(linear)
    right = []
    for omega in OMEGAS:
        late = np.exp(-1j * omega * delay)
        if has_controller:
            k = late * (5 / (1j * omega + 2) - 0.5)
            U = k / (1 - k * dense.D) * dense.C
        else:
            U = -late * study.gain @ dense.N
        states = np.linalg.inv(1j * omega * np.eye(len(dense.A)) - dense.A - dense.B @ U)
        fields = (linear.domain.P @ dense.N + linear.lifting @ U) @ states
        right.append(np.linalg.norm(fields.conj().T @ whole @ fields, 2) ** 0.5)
    assert gains(tmp_path, "resolvent") == pytest.approx(right, rel=1e-6)
    assert relative(Gains(dense).harmonic(OMEGAS), np.array(right)) > 1e-4


@pytest.mark.parametrize("stage", [ResolventStage, GrowthStage])
def test_a_stopped_curve_goes_on_where_it_was(tmp_path, monkeypatch, stage):
    values = [1.0, 1.2, 1.4, 1.6]
    case = sw.load_case(DUCT, {f"{stage.name}.{stage.analysis.key}": values})
    analysed(case, tmp_path / "whole")
    asked, optima = [], stage.analysis.optima

    def two_at_most(system, waiting, *others):
        asked.append(len(waiting))
        for count, optimum in enumerate(optima(system, waiting, *others)):
            if count == 2:
                raise sw.StoppedError("Stopped.")
            yield optimum

    monkeypatch.setattr(stage, "analysis", stage.analysis._replace(optima=two_at_most))
    with pytest.raises(sw.StoppedError):
        analysed(case, tmp_path / "cut")
    analysed(case, tmp_path / "cut")
    assert asked == [4, 2]
    cut, whole = (gains(tmp_path / name, stage.name) for name in ("cut", "whole"))
    assert cut == pytest.approx(whole, rel=1e-4)
    assert not list((tmp_path / "cut" / "stages").glob("*checkpoint*"))


def test_a_result_stays_until_its_flow_or_its_feedback_changes(tmp_path):
    def blocks(until, **keys):
        sw.run(sw.load_case(DUCT, **keys), tmp_path, until=until, skip="report")
        return {"spectrum", "resolvent", "growth"} & summary(tmp_path).keys()

    assert blocks("resolvent", resolvent={"omega": 1}) == {"resolvent"}
    assert len(blocks("growth", growth={"times": 0.2, "loop": "closed"})) == 3
    assert len(blocks("steady")) == 3
    assert blocks("steady", control={"input_weight": 2}) == {"spectrum", "resolvent"}
    assert blocks("steady", reynolds=21) == set()
    assert not list(tmp_path.glob("*.csv"))


@pytest.mark.slow
def test_a_flow_in_three_dimensions(tmp_path):
    sides = {"Inlet": solid_flows.PARABOLIC, "Outlet": solid_flows.OUTFLOW}
    sides |= {"Floors": solid_flows.WALL, "Ends": solid_flows.SLIP}
    box = [[0, 0, 0], [1.1, 1, 0.6]]
    case = solid_flows.solid(tmp_path, solid_flows.brick(0.7), sides)
    case = case.updated(resolvent={"omega": OMEGAS, "forcing": box}, growth={"times": 0.3})
    study, linear = analysed(case, tmp_path / "run")
    dense = Dense(matrices_of(linear.fluid))
    confined = Gains(dense, masses(linear, box)[1])
    assert gains(study.folder, "resolvent") == pytest.approx(confined.harmonic(OMEGAS), rel=1e-6)
    assert gains(study.folder, "growth") == pytest.approx(Gains(dense).transient([0.3]), rel=1e-3)
    in_process("report", study.folder)
    page = (study.folder / "report.html").read_text()
    assert "The optimal forcing" in page and "missing or damaged" not in page


def test_a_sweep_tabulates_the_largest_gains(tmp_path):
    case = sw.load_case(DUCT, {"growth.times": "0.6:1:0.2"})
    found = sw.sweep(case, [20, 40], until="growth", skip="report", output=tmp_path)
    for point in found.points:
        dense = Dense(matrices_of(sw.Study(case.updated(point.settings), tmp_path / "one").system))
        right = Gains(dense).transient([0.6, 0.8, 1.0]).max()
        assert point.transient_growth == pytest.approx(right, rel=1e-3)
        assert point.growth_rate is None
    assert "transient_growth" in (tmp_path / "sweep.csv").read_text()


def test_users_matrices(tmp_path):
    matrices, K = random_matrices(1), np.full((2, 30), 0.1)
    scipy.io.savemat(system := tmp_path / "system.mat", matrices)
    scipy.io.savemat(tmp_path / "gain.mat", {"K": K})
    folder, M, rows = tmp_path / "run", matrices["M"], np.arange(30)
    options = ["--forcing", "1:4,9", "--response", "11:30", "--gain", tmp_path / "gain.mat"]
    in_process("resolvent", system, "--omega", "0:1.5:1.5", *options, "-o", folder)
    said = in_process("growth", system, "--times", "1,2,3", "-o", folder)
    W_in, W_out = masked(M, (rows < 4) | (rows == 8)), masked(M, rows >= 10)
    closed, free = Gains(Dense(matrices), W_in, W_out, K), Gains(Dense(matrices))
    assert gains(folder, "resolvent") == pytest.approx(closed.harmonic(OMEGAS), rel=1e-6)
    assert gains(folder, "growth") == pytest.approx(free.transient([1, 2, 3]), rel=1e-3)
    fields = scipy.io.loadmat(folder / "resolvent.mat")
    omega = summary(folder)["resolvent"]["omega"]
    assert relative(fields["response"], closed.response(omega, W_in @ fields["forcing"])) < 1e-9
    assert "may lie beyond t = 3" in said and "Stability was not examined" in said
    for option, text in (("--forcing", "0:3"), ("--forcing", "[[0,0],[1,1]]"), ("--re", 5)):
        assert option in in_process("growth", system, "--times", 1, option, text, status=2)
    assert "--times" in in_process("growth", system, "-o", folder, status=2)
    assert (folder / "growth.csv").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--times FIRST:LAST:STEP"),
        ("--times 3:1:1", "Change the step's sign to -1"),
        ("--times 1:3:0", "its step is 0"),
        ("--times 0:1:1e-9", "more than 10000"),
        ("--times -1,2", "greater than or equal to 0"),
        ("--times 1 --tol 1e-12", "at least 1e-07"),
        ("--times 1 --forcing 1:20", "two opposite corners"),
        ("--times 1 --forcing [[0,0,0],[1,1,1]]", "the mesh is 2D"),
        ("--times 1 --response [[7,7],[8,8]]", "holds no fluid"),
        ("--times 1 --gain K.mat", "is for matrices"),
        ("--times 1 --loop closed --set control.feedback=none", "needs a linear feedback"),
        ("--times 1 --loop closed --set control.delay=0.1", "control.delay"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, options, cause):
    assert cause in in_process("growth", DUCT, *options.split(), "-o", tmp_path, status=2)
    assert not (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(("level", "unknowns"), [(0, 2_000), (3, 28_900), (5, 166_000)])
def test_the_step_s_mesh(level, unknowns):
    mesh = build_geometry("step", level)
    corners = mesh.points[mesh.corners]
    areas = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2
    assert areas.min() > 0 and areas.sum() == pytest.approx(80)
    lengths = {g.name: np.abs(np.diff(mesh.points[g.facets], axis=1)).sum() for g in mesh.groups}
    assert lengths == pytest.approx({"Inlet": 1, "Outlet": 2, "Sides": 91})
    held = 2 * sum(len(group.facets) for group in mesh.groups if group.name != "Outlet")
    assert 2 * (len(mesh.points) - held) == pytest.approx(unknowns, rel=0.02)


@pytest.mark.slow
def test_a_stable_step_says_how_much_it_amplifies_and_what_to_run(tmp_path):
    folder = tmp_path / "a step"
    said = in_process("run", "step", "--level=0", "--re=300", "--until=spectrum", "-o", folder)
    bound = sw.load_result(folder).amplification
    assert "the system is stable" in said and f"at least {bound.gain:,.0f} times" in said
    command, _ = re.findall(r"`stillwake (.*?)`", said)
    in_process(*shlex.split(command))
    result = sw.load_result(folder)
    assert 0.5 < bound.gain / result.growth.gain <= 1
    assert result.spectrum and "The optimal initial field" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_a_coarse_step_is_near_the_published_growth(tmp_path):
    """Blackburn, Barkley and Sherwin (2008) give 63,152 at t = 57.9."""
    case = sw.load_case("step", {"mesh.level": 2, "growth.times": 57.9})
    result = sw.run(case, tmp_path, until="growth", skip="report")
    assert result.growth.gain == pytest.approx(63_152, rel=0.02)


@pytest.mark.parametrize(
    "level", [0, *(pytest.param(level, marks=pytest.mark.slow) for level in (1, 3))]
)
def test_the_step_s_gains_tell_their_own_mesh_error(tmp_path, level):
    """Against the published growth, and the harmonic gain of level 4."""
    keys = {"mesh.level": level, "growth.times": 58, "resolvent.omega": 0.47}
    analysed(sw.load_case("step", keys), tmp_path)
    result = sw.load_result(tmp_path)
    for name, right in (("resolvent", 6_953), ("growth", 63_152)):
        error = abs(getattr(result, name).gain / right - 1)
        assert 0.2 < getattr(result.resolution, name) / error < 5
    warned = [w for w in result.warnings if re.search("too coarse for the (harmonic|transient)", w)]
    assert len(warned) == (2 if level < 3 else 0)
    assert ("too coarse to rely on" in headline(result)) == (level < 3)
    assert f"estimated at {result.resolution.growth:.1%}" in headline(result)


def test_an_unstable_flow_has_no_growth_at_any_long_time(channel):
    with pytest.raises(sw.ComputationError, match="is unstable, with a growth rate of 0.52"):
        sw.transient_growth(channel.system, 1e9)


def as_released(path, change=lambda figures, arrays: None):
    """Rewrites a record with the revision of commit e2ce387."""
    with np.load(path) as stored:
        arrays = dict(stored)
    about = json.loads(str(arrays.pop("about"))) | {"revision": 1}
    change(about["figures"], arrays)
    write_arrays(path, arrays | {"about": np.array(json.dumps(about))})
    return path.read_bytes()


@pytest.mark.parametrize("command", ["growth --times 0.6,1", "resolvent --omega 0,1"])
def test_a_released_gain_of_matrices_is_kept_only_if_it_is_the_largest(tmp_path, command):
    scipy.io.savemat(system := tmp_path / "system.mat", random_matrices(1))
    name, *values = command.split()
    record = tmp_path / "run" / "stages" / f"{name}.npz"
    command = name, system, *values, "-o", tmp_path / "run"
    in_process(*command)
    right, released = gains(tmp_path / "run", name), as_released(record)
    assert "done again" not in in_process(*command) and record.read_bytes() == released

    def lowered(_, arrays):
        arrays["rows"][0, 1] *= 0.96

    as_released(record, lowered)
    assert "stored gains that are not the largest" in in_process(*command)
    with np.load(record) as stored:
        assert stored["rows"][:, 1] == pytest.approx(right, rel=1e-6)


def test_released_growths_and_spectra_of_a_flow_are_kept_unless_they_lost_a_mode(tmp_path):
    def run(times):
        options = ["--set", f"growth.times={times}", "--skip", "gain,reduce,simulate,report"]
        return in_process("run", "channel", "--level=0", *options, "-o", tmp_path)

    records = [tmp_path / "stages" / f"{name}.npz" for name in ("spectrum", "growth")]
    run(0.5)
    released = [as_released(record) for record in records]
    assert "done again" not in run(0.5)
    assert [record.read_bytes() for record in records] == released
    right = summary(tmp_path)["spectrum"]

    def with_a_lone_mode(figures, _):
        figures["spectrum"]["open_loop"][2:] = [[-9.0, 40.0]]

    def died_out(_, arrays):
        arrays["rows"][0, :2] = 1e9, 0.0

    as_released(records[0], with_a_lone_mode)
    as_released(records[1], died_out)
    said = run(0.5)
    assert "the rightmost. The spectrum stage will be done again" in said
    assert "The growth stage will be done again" in said
    assert np.allclose(summary(tmp_path)["spectrum"]["open_loop"], right["open_loop"])
