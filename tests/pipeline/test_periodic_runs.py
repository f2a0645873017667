"""Whole runs between periodic sides."""

import numpy as np
import pytest
from commands import ROOT

import stillwake as sw

ORSZAG = 0.00373967 + 0.23752649j


def poiseuille(folder, along=16, across=64):
    """The example, on so many cells."""
    geometry = (ROOT / "examples" / "poiseuille.geo").read_text()
    geometry = geometry.replace("= 17;", f"= {along + 1};").replace("= 65 ", f"= {across + 1} ")
    (file := folder / "channel.geo").write_text(geometry)
    return sw.load_case(ROOT / "examples" / "poiseuille.toml", {"mesh.file": file})


@pytest.mark.parametrize(
    ("cells", "error"),
    [
        pytest.param((8, 48), 2e-4, marks=pytest.mark.slow),
        pytest.param((16, 64), 5e-5, marks=pytest.mark.validation),
    ],
)
def test_orszag_s_wave_grows_and_a_wall_jet_stills_it(tmp_path, cells, error):
    study = sw.Study(poiseuille(tmp_path, *cells), tmp_path / "run")
    assert study.spectrum.eigenvalues[study.spectrum.unstable] == pytest.approx([ORSZAG], abs=error)
    free = study.simulation(disturbance=1e-3)
    controlled, start, K = free.twin(), free.energy, study.gain
    for _ in range(2000):
        sw.step_together([free, controlled], [None, -K @ controlled.v])
    print(study.spectrum.eigenvalues[0], free.energy / start, controlled.energy / start)
    assert np.log(free.energy / start) / (2 * free.t) == pytest.approx(ORSZAG.real, rel=0.1)
    assert controlled.energy < 1e-4 * start
