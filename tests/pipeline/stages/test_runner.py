"""What a run leaves out: stages that are skipped, and everything once it is finished."""

import pytest
from commands import ROOT

import stillwake as sw
from stillwake.cli.options import changed_case
from stillwake.stages.order import FLOW_STAGES
from stillwake.stages.runner import Stage
from stillwake.stages.steady import STEADY
from stillwake.store.folder import Record
from stillwake.sweeps.points import make_points

DUCT = sw.load_case(ROOT / "tests" / "data" / "release-0.1" / "duct.toml")


def test_a_new_stage_needs_only_its_class_and_its_line(tmp_path):
    class Residual(Stage):
        name, files = "residual", ("residual.txt",)

        def needs(self, run):
            return [STEADY]

        def fingerprint(self, run):
            return run.fingerprint(STEADY)

        def compute(self, run, progress):
            run.folder.write("residual.txt", str(run.product(STEADY).residual))
            return Record()

    FLOW_STAGES.insert(2, stage := Residual())
    try:
        result = sw.run(DUCT, tmp_path, until="residual")
        assert float((tmp_path / "residual.txt").read_text()) == result.steady.residual
        sw.run(DUCT.updated(reynolds=5), tmp_path, until="steady")
        assert not (tmp_path / "residual.txt").exists()
    finally:
        FLOW_STAGES.remove(stage)


def test_a_skipped_stage_is_left_out_and_can_be_done_later(tmp_path):
    result = sw.run(DUCT, tmp_path, skip=["reduce,report", "Linearise"])
    assert result.simulation and not result.reduction
    assert not any((tmp_path / name).exists() for name in ("report.html", "system.mat"))
    later = sw.run(DUCT, tmp_path, until="reduce")
    assert later.reduction and later.simulation == result.simulation


@pytest.mark.parametrize("stage", ["steady", "spectrum", "gain", "shedding", "capture"])
def test_a_stage_that_is_needed_is_not_skipped(tmp_path, stage):
    with pytest.raises(sw.InputError, match=f"{stage} stage cannot be skipped, since"):
        sw.run(DUCT, tmp_path / "run", skip=stage)
    assert not (tmp_path / "run").exists()


def test_a_finished_run_answers_without_its_mesh_until_a_file_is_touched(tmp_path, capsys):
    first = sw.run(DUCT, tmp_path, until="gain")
    assert sw.run(DUCT, tmp_path, until="gain", verbose=True) == first
    output = capsys.readouterr().out
    assert "gain        kept" in output and "mesh" not in output
    (tmp_path / "gain.mat").write_bytes(b"damaged")
    sw.run(DUCT, tmp_path, until="gain", verbose=True)
    assert "gain stage will be done again" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("re", "pairs"), [(None, ["reynolds=200", "reynolds=300"]), (300, ["reynolds=200"])]
)
def test_a_value_that_another_overrides_is_named(re, pairs, capsys):
    assert changed_case("channel", re, None, pairs).reynolds == 300
    assert "is given as 200 and as 300" in capsys.readouterr().out


def test_a_sweep_in_physical_units_follows_the_viscosity():
    case = sw.load_case("cylinder", {"flow.viscosity": 0.01})
    for over in ({"flow.speed": [0.5, 2]}, {"flow.viscosity": [0.02, 0.005]}):
        assert [p.case.reynolds for p in make_points(case, over)] == pytest.approx([50, 200])
