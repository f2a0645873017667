"""Velocities as functions, against exact flows."""

import meshio
import numpy as np
import pytest
from commands import in_process
from script_inputs import box, given, parabola, rectangle, with_inflow

import stillwake as sw


def error_of(folder, exact):
    fields = meshio.read(folder / "fields/steady.vtu")
    wanted = np.array(exact(fields.points.T)).T
    return np.abs(fields.point_data["velocity"][:, : wanted.shape[1]] - wanted).max()


def test_the_folder_goes_on_without_the_function_on_its_own_mesh_alone(tmp_path):
    mesh = given(rectangle())
    sw.run(with_inflow(parabola, mesh), tmp_path, until="steady")
    assert error_of(tmp_path, parabola) < 1e-10
    command = "run", tmp_path / "case.toml", "-o", tmp_path, "--until", "steady"
    assert "steady      kept" in in_process(*command)
    refusal = in_process(*command, "--set", "mesh.refine=1", status=2)
    assert "boundaries.Inlet.velocity: it was a Python function" in refusal

    def doubled(x):
        return 2 * np.array(parabola(x))

    sw.run(with_inflow(doubled, mesh), tmp_path, until="steady")
    assert error_of(tmp_path, doubled) < 1e-10
    for stored in tmp_path.glob("given/*.npz"):
        stored.write_bytes(b"lost")
    assert "Run the script" in in_process(*command, status=2)


def kovasznay(x, reynolds=40):
    rate = reynolds / 2 - np.hypot(reynolds / 2, 2 * np.pi)
    decay, phase = np.exp(rate * x[0]), 2 * np.pi * x[1] + 0.7
    return 1 - decay * np.cos(phase), rate / (2 * np.pi) * decay * np.sin(phase)


@pytest.mark.slow
def test_kovasznay_flow_converges_at_third_order_in_an_enclosed_domain(tmp_path, capsys):
    mesh = rectangle(cells=(8, 6))
    mesh.geometry.x[:, 1] = 0.8 * mesh.geometry.x[:, 1] ** 1.2
    rim = {"type": "inflow", "velocity": kovasznay, "box": [[0, 0], [2, 1]]}
    case = sw.load_case({"boundaries": {"Rim": rim}}, reynolds=40, mesh=sw.from_dolfinx(mesh))
    errors = []
    for times in range(3):
        sw.run(case.updated({"mesh.refine": times}), tmp_path, until="steady", verbose=True)
        errors.append(error_of(tmp_path, kovasznay))
    assert "To remove it, those of Rim were changed" in " ".join(capsys.readouterr().out.split())
    assert errors[0] > 7 * errors[1] > 49 * errors[2] and errors[2] < 3e-4, errors
    leaking = {"boundaries.Rim.velocity": lambda x: (1 + 0.1 * x[0], 0 * x[0])}
    with pytest.raises(sw.InputError, match="enters an enclosed flow"):
        sw.run(case.updated(leaking), tmp_path, until="steady")


@pytest.mark.slow
def test_walls_and_inflows_in_3d_give_a_quadratic_flow_exactly(tmp_path):
    def exact(x):
        return x[1] * (1 - x[1]) + x[2], 0 * x[0], 0 * x[0]

    ends = {"type": "inflow", "velocity": exact}
    walls = {"Inlet": ends, "Outlet": ends, "Walls": {"type": "moving-wall", "velocity": exact}}
    sw.run({"reynolds": 5, "boundaries": walls, "mesh": given(box())}, tmp_path, until="steady")
    assert error_of(tmp_path, exact) < 1e-10


@pytest.mark.slow
def test_sweeps_take_functions_and_go_on_from_their_folder(tmp_path):
    case = with_inflow(parabola, given(rectangle(cells=(3, 2))))
    over = {"boundaries.Inlet.velocity": [parabola, lambda x: 3 * np.array(parabola(x))]}
    options = {"until": "steady", "output": tmp_path}
    found = sw.sweep(case, over=over | {"mesh.refine": [0, 1]}, **options)
    assert [point.drag for point in found.points] == pytest.approx([3.2, 3.2, 9.6, 9.6])
    again = sw.sweep(tmp_path / "case.toml", [20], **options)
    assert again.points[0].drag == pytest.approx(1.6)


def test_refusals(tmp_path):
    mesh = given(rectangle(cells=(3, 2)))
    for words, function in {
        r"shape \(5, 2\) for n = 5": lambda x: np.array(parabola(x)).T,
        r"shape \(3, 5\)": lambda x: x,
        "different lengths": lambda x: (x[1], 0),
        "real numbers": lambda x: None,
        "complex": lambda x: 1j + x[:2],
        "raised IndexError": lambda x: x[3],
        r"NaN or infinite at \[0.0, 1.0\]": lambda x: np.where(x[1] < 1, x[:2], np.nan),
    }.items():
        with pytest.raises(sw.InputError, match=rf"^boundaries.Inlet.velocity: .*{words}"):
            sw.run(with_inflow(function, mesh), tmp_path, until="steady")
    case = with_inflow(parabola, mesh)
    for words, changes in {
        "whole profile": {"boundaries.Inlet.profile": "parabolic"},
        "moving-wall": {"boundaries.Walls.velocity": parabola},
        "the mesh is 2D": {"boundaries.Inlet.velocity": np.ones(3)},
    }.items():
        with pytest.raises(sw.InputError, match=words):
            sw.run(case.updated(changes), tmp_path, until="steady")
