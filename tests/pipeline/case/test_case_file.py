import codecs
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.case.file import built_in_text, case_text
from stillwake.case.idle_keys import idle_keys

TEXT = built_in_text("dfg")


def load(folder, content):
    path = folder / "case.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sw.load_case(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("reynolds = 100", 'Reynolds = "100"').replace("[control]", "[CONTROL]"),
        TEXT.replace('type = "velocity-y"', 'Type = "Velocity_Y"').replace('"state"', '"State"'),
        'name = "dfg"\n[mesh]\ngeometry = "DFG"',
    ],
    ids=range(9),
)
def test_files_as_people_save_them_give_the_same_case(tmp_path, content):
    assert load(tmp_path, content) == sw.load_case("dfg")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("reynolds = 100", "reynold = 100", "unknown key. Did you mean 'reynolds'"),
        ("reynolds = 100", "reynolds = -1", "greater than 0, not -1"),
        ("reynolds = 100", "reynolds = nan", "finite"),
        ("reynolds = 100", "reynolds = true", "a number is needed"),
        ("reynolds = 100", 'reynolds = "1,5"', "valid number"),
        ("reynolds = 100", "reynolds = 1,5", "not valid TOML"),
        ("format = 1", "format = 2", "newer Stillwake"),
        ("ramp = 0.3", "rmap = 0.3", "control.rmap.*Did you mean 'ramp'"),
        ('type = "outflow"', 'type = "outflw"', "Did you mean 'outflow'"),
        ("at = [0.8, 0.2]", "at = [0.8]", "sensors.2.at"),
        ("input_weight = 1.0", "input_weight = [1, 2, 3]", "a list of 2"),
        ("input_weight = 1.0", "input_weight = 0", "input_weight: it should be greater"),
        ('method = "rational"', 'method = "adi"', "'rational' or 'ebara'"),
    ],
)
def test_an_error_names_its_line_and_cause(tmp_path, old, new, cause):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(sw.InputError, match=cause) as failure:
        load(tmp_path, TEXT.replace(old, new))
    assert f"line {line}" in str(failure.value) and "\n" not in str(failure.value)


def test_keys_that_differ_in_case_alone_are_ambiguous(tmp_path):
    with pytest.raises(sw.InputError, match="twice"):
        load(tmp_path, "Reynolds = 5\n" + TEXT)


@given(st.floats(1e-3, 1e6), st.text("a<\"'\\\n=$é", max_size=9), st.none() | st.floats(0.1, 9))
def test_the_filled_in_case_reads_back(tmp_path_factory, reynolds, name, limit):
    folder = tmp_path_factory.mktemp("case")
    changes = {"control.limit": limit, "sensors.2.label": name, "control.input_weight": [1, 2]}
    case = sw.load_case("channel", changes, reynolds=reynolds, name=name)
    text = case_text(case, folder)
    assert load(folder, text) == case
    assert tomllib.loads(text)["control"].keys() == type(case.control).model_fields.keys()


def test_a_mesh_path_is_relative_to_the_case_file(tmp_path):
    case = load(tmp_path, 'reynolds = 1\nmesh.file = "m\\\\a.geo"\nboundaries.1.type = "wall"')
    assert case.mesh.file == tmp_path / "m" / "a.geo"


def test_a_users_own_kinds_run_and_are_never_stale(tmp_path):
    strength = [1.0]

    class Blow(sw.WallActuator):
        type = "blow"

        def velocity(self, wall):
            return strength[0] * wall.normals

    class Momentum(sw.FieldSensor):
        def weight(self, points):
            return np.ones_like(points) * [1, 0]

    changes = {"actuators": [{"type": "blow", "boundary": "Body"}], "sensors": [Momentum()]}
    case = sw.load_case("dfg", {"mesh.level": 0, "reynolds": 20, **changes})
    norms = []
    for strength[0] in (1.0, 2.0):
        norms.append(sw.run(case, tmp_path, until="gain").riccati.gain_norm)
        # The fluid that the cylinder blows out must pass the 2.0 of channel behind it.
        static = sw.frequency_response(sw.Study(case, tmp_path).system, 0.0).real.item()
        assert static == pytest.approx(strength[0] * np.pi * 0.1 * 2.0, rel=1e-2)
    assert norms[1] > 1.2 * norms[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('mesh.geometry = "cylnder"', "Did you mean 'cylinder'"),
        ('mesh.geomtry = "cylinder"', "Did you mean 'geometry'"),
        ('[mesh]\ngeometry = "dfg"\nreynolds = 5', "belongs above the first table"),
        ('viscosity = 1\nmesh.geometry = "dfg"', r"belongs under \[flow\]"),
        ('mesh.file = "a.geo"\nboundaries.a.type = "wall"\nflow.viscosity = -1', "greater than 0"),
        ('mesh.file = "a.geo"\nboundaries.a.type = "wall"', "reynolds: .* or flow.viscosity"),
        ('mesh = {geometry = "dfg", tags = "a.xdmf"}', "mesh.tags: .* go with mesh.file"),
        ('mesh.geometry = "dfg"\ncontrol.limit = "auto"', "no limit is chosen"),
        ('mesh.geometry = "dfg"\nsimulation.switch_on = "none"', "control.feedback"),
        ('mesh.geometry = "dfg"\nsensors = {type = "pressure", at = [0,5, 0,2]}', "decimal point"),
        ('mesh.geometry = "dfg"\nsensors = {type = "lift", Type = "drag"}', "twice"),
    ],
)
def test_one_mistake_gives_one_error(tmp_path, text, cause):
    with pytest.raises(sw.InputError, match=cause) as failure:
        load(tmp_path, text)
    assert "\n" not in str(failure.value)


def test_changes_act_like_edits_of_the_file_in_any_order(tmp_path):
    (tmp_path / "dfg.toml").write_text('mesh.geometry = "cylnder"')
    assert sw.load_case(tmp_path / "dfg.toml", {"mesh.geometry": "dfg"}) == sw.load_case("dfg")
    control = sw.load_case("dfg", {"control.ramp": "none", "control": {"limit": 2}}).control
    assert (control.ramp, control.limit) == (0, 2)
    with pytest.raises(sw.InputError, match="two values"):
        sw.load_case("dfg", {"Reynolds": 5}, reynolds=6)


NONE, OUTPUT = {"control.feedback": "none"}, {"control.feedback": "output"}


@pytest.mark.parametrize(
    ("mode", "idle"),
    [
        (NONE, {"control.file": "mine.mat", "control.limit": 2, "control.input_weight": 3}),
        ({}, {"control.order": 4, "control.sensor_weight": 2}),
        (OUTPUT | {"control.order": 4}, {"control.max_order": 9, "control.seed": 1}),
        ({"control.file": "mine.mat", "control.limit": 2}, {"control.weights": "scaled"}),
        ({"sensors": []}, {"reduction.order": 3, "control.method": "ebara", "simulation.end": 4}),
        ({"reduction.order": 3}, {"reduction.truncate": False}),
    ],
)
def test_keys_that_the_run_does_not_read_are_named(mode, idle):
    assert idle_keys(sw.load_case("channel", mode), False) == []
    text = " ".join(idle_keys(sw.load_case("channel", mode | idle), False))
    assert sorted(re.findall(r"(\w+\.\w+)(?=, \w+\.| has| have)", text)) == sorted(idle)
