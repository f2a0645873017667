"""A study's bases take a simulated flow to the reduced model's states, and back."""

import shutil

import pytest
from bases_on_ranks import check_projection, check_whole_flow, duct, followed
from commands import DUCT, SUPPORT, python
from dense_reference import relative

import stillwake as sw
from stillwake.stages import reduce

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def untruncated(tmp_path_factory):
    return duct(tmp_path_factory.mktemp("bases"), truncate=False, tolerance=1e-8)


def test_an_untruncated_model_follows_the_whole_flow_with_its_walls_and_lags(untruncated):
    check_whole_flow(untruncated)
    with pytest.raises(sw.InputError, match="one state"):
        untruncated.bases.deviation(untruncated.model.B)


def test_a_truncated_model_follows_the_projection_of_the_flow(tmp_path):
    study = duct(tmp_path, tolerance=1e-6)
    flow, x = followed(study)
    assert relative(study.bases.to_states(flow), x) < 1e-3


def test_folders_go_from_one_rank_to_several_and_back(untruncated, tmp_path, many):
    untruncated.run("reduce")
    shown = python(SUPPORT / "bases_on_ranks.py", untruncated.folder, tmp_path, ranks=many)
    assert shown.count("refused") == many
    study = duct(tmp_path, order=4)
    check_projection(study.system, study.model, study.bases)


def test_a_released_folder_keeps_its_model_and_says_how_to_get_bases(tmp_path):
    study = sw.Study(DUCT, shutil.copytree(DUCT.with_name("state"), tmp_path / "run"))
    stored = (study.folder / "rom.mat").read_bytes()
    assert study.model.order
    with pytest.raises(sw.InputError, match="Delete rom.mat"):
        study.bases.from_states([0.0])
    assert (study.folder / "rom.mat").read_bytes() == stored
    (study.folder / "rom.mat").unlink()
    check_projection(study.system, study.model, study.bases)


def test_bases_past_the_limit_are_not_stored(tmp_path, monkeypatch):
    study = duct(tmp_path, order=4)
    monkeypatch.setattr(reduce, "_MOST_BYTES", 16 * 3 * len(study.system.B))
    with pytest.raises(sw.InputError, match="order of at most 3"):
        study.bases.from_states([0.0])
    assert study.model.order == 4
    assert not (tmp_path / "rom_bases.mat").exists()
