"""Walls without thickness, and bodies whose inside is meshed."""

import meshio
import numpy as np
import plates
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mesh_measures import area
from mesh_plain_writers import PLAIN_WRITERS, grid, write_fluent, write_su2
from mesh_writers import write_all_formats
from plates import BODY, CHANNEL, STREAM
from small_flows import forces, linearized, meshed, said, steady_readings
from solid_flows import OUTFLOW, PARABOLIC, SLIP, WALL, solid

import stillwake as sw
from stillwake.case.validation import validated
from stillwake.mesh.boundaries.naming import side_of
from stillwake.mesh.cleaning.inner_walls import Role, with_inner_walls
from stillwake.mesh.files import read_mesh
from stillwake.mesh.simplices import least_jacobians
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.window import bounds

ABOVE, BELOW = 1e-6, -1e-6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("walls")


def of_file(path, boundaries, **keys):
    return validated(
        sw.Case, {"mesh": {"file": path}, "reynolds": 10} | keys, {"boundaries": boundaries}
    )


def divided(columns=6):
    """A channel of height 4 with the label 4 along its middle, from end to end."""
    mesh = grid(columns, 4, lambda column, row: True)
    mesh.edges[4] = [[5 * column + 2, 5 * column + 7] for column in range(columns)]
    return mesh


def cut_open(mesh):
    """With nodes of its own for the upper face of the label 4, which gets the label 5."""
    nodes = np.unique(mesh.edges[4]).tolist()
    copies = {node: len(mesh.points) + index for index, node in enumerate(nodes)}

    def moved(rows):
        above = [mesh.points[row, 1].mean() > 2 for row in rows]
        return [
            [copies.get(n, n) if up else n for n in row]
            for row, up in zip(rows, above, strict=True)
        ]

    mesh.cells = moved(mesh.cells)
    mesh.edges = {label: moved(own) for label, own in mesh.edges.items()}
    mesh.edges[5] = [[copies[node] for node in edge] for edge in mesh.edges[4]]
    mesh.points = np.vstack([mesh.points, mesh.points[nodes]])
    return mesh


DIVIDED = {"1": PARABOLIC, "2": OUTFLOW, "3": WALL, "4": BODY}
# Each half has Poiseuille flow, with the shear 0.2 and the pressure 0.2 (6 − x).
LOWER_FACE, UPPER_FACE = np.array([2.4, 7.2]), np.array([2.4, -7.2])


@pytest.mark.parametrize("name", PLAIN_WRITERS)
@pytest.mark.parametrize("is_cut", [False, True])
def test_a_divider_bears_poiseuille_s_stress_on_both_faces(tmp_path, name, is_cut):
    suffix, write = PLAIN_WRITERS[name]
    path = write(cut_open(divided()) if is_cut else divided(), tmp_path / f"mesh{suffix}")
    assert forces(of_file(path, DIVIDED)) == pytest.approx(LOWER_FACE + UPPER_FACE, abs=1e-9)


@pytest.mark.parametrize("own_nodes", [False, True])
def test_a_wall_and_its_shadow_are_one_face_each_if_both_are_named(tmp_path, own_nodes):
    mesh = cut_open(divided()) if own_nodes else divided()
    mesh.edges.setdefault(5, mesh.edges[4])
    path = write_fluent(mesh, tmp_path / "mesh.cas", extra="(18 (1 1 4 5)(1 2))")
    assert not read_mesh(path).notes[1:]
    assert forces(of_file(path, DIVIDED)) == pytest.approx(LOWER_FACE + UPPER_FACE, abs=1e-9)
    assert forces(of_file(path, DIVIDED | {"5": WALL})) == pytest.approx(LOWER_FACE, abs=1e-9)
    upper = DIVIDED | {"4": WALL, "5": BODY}
    assert forces(of_file(path, upper)) == pytest.approx(UPPER_FACE, abs=1e-9)


def test_a_wall_of_the_file_needs_an_entry_and_a_mere_tag_does_not(tmp_path):
    sides = {name: DIVIDED[name] for name in "123"}
    with pytest.raises(sw.InputError, match=r"12 boundary edges.*unassigned. Add zone-4 \(4\)"):
        meshed(of_file(write_fluent(divided(), tmp_path / "mesh.cas"), sides))
    tagged = of_file(write_su2(divided(), tmp_path / "mesh.su2"), sides)
    assert "The flow passes through them" in said(tagged, "note")
    assert "passes" not in said(tagged.updated({"boundaries.4": WALL}), "note")


def test_a_wall_across_the_whole_channel_is_refused(tmp_path):
    mesh = grid(6, 4)
    mesh.edges[4] = [[15 + row, 16 + row] for row in range(4)]
    with pytest.raises(sw.InputError, match="boundaries.1: .* cannot leave, since 4 shuts it in"):
        meshed(of_file(write_su2(mesh, tmp_path / "mesh.su2"), DIVIDED))


def test_a_plate_across_the_stream(folder):
    """Plates of thickness 0.01 and 0.002 have the drags 3.842 and 3.860."""
    case = solid(folder, plates.plate(size=0.015), STREAM | {"Plate": BODY}, reynolds=20)
    assert forces(case) == pytest.approx([3.86, 0], rel=0.02, abs=0.01)
    assert "0 long, 1 across, own Re 20" in said(case, "fact") and not said(case)


@pytest.mark.slow
def test_a_plate_is_the_same_in_every_format(folder):
    case = solid(folder, plates.plate(size=0.3), STREAM | {"Plate": BODY})
    numbered = dict(zip("3214", case.boundaries.values(), strict=True))
    (folder / "formats").mkdir()
    for name, path in write_all_formats(meshed(case).mesh_as_read, folder / "formats").items():
        assert forces(of_file(path, numbered)) == pytest.approx(forces(case), abs=1e-6), name


def test_a_splitter_plate_has_twice_the_drag_of_its_half(folder):
    whole = solid(folder, plates.splitter(), STREAM | {"Body": BODY})
    assert forces(whole)[0] == pytest.approx(2 * forces(plates.half(folder, BODY))[0], rel=3e-3)
    assert forces(whole)[0] > 2.02 * forces(plates.half(folder))[0]
    assert "2 long, 1 across" in said(whole, "fact") and not said(whole)


def test_a_splitter_plate_in_3d_has_the_drag_of_the_plane_flow(folder):
    geometry = plates.tunnel(plates.FINNED_ROD, "-1.5, -1.5, -0.2", "4.5, 3, 0.4")
    slab = solid(folder, geometry, STREAM | {"Body": BODY}, flow={"force_area": 0.4})
    frame = plates.splitter(0.25, 1.1, (-1.5, -1.5, 3, 1.5))
    assert forces(slab)[0] == pytest.approx(forces(solid(folder, frame, slab.boundaries))[0], 0.01)


def test_a_splitter_plate_may_stand_on_a_meshed_solid(folder):
    filled = plates.splitter() + "Plane Surface(2) = {2}; Physical Surface(10) = {2};"
    hollow, full = (solid(folder, g, STREAM | {"Body": BODY}) for g in (plates.splitter(), filled))
    assert forces(full) == pytest.approx(forces(hollow), abs=1e-9)


def test_half_a_plate_on_a_symmetry_plane_bears_half_the_drag(folder):
    half = plates.fence(folder, (0, 0), (0, 0.5), floor=0)
    whole = plates.fence(folder, (0, -0.5), (0, 0.5))
    assert 2 * forces(half)[0] == pytest.approx(forces(whole)[0], rel=0.015)
    assert "with its mirror image: 0 long, 1 across" in said(half, "fact")


@pytest.mark.parametrize("start", [-3, 6], ids=["from the inlet", "to the outlet"])
def test_a_plate_that_moves_with_the_stream_feels_no_force(folder, start):
    case = plates.fence(folder, (start, 0), (start + 1, 0))
    assert forces(case)[0] > 1
    belt = {"type": "moving-wall", "velocity": (1, 0), "forces": True}
    assert forces(case.updated({"boundaries.Plate": belt})) == pytest.approx([0, 0], abs=1e-9)


def test_the_nonlinear_flow_around_a_plate_follows_the_linear_model(folder):
    slots = [
        {"type": "slot", "boundary": "Plate", "between": [(0.2, side), (0.7, side)]}
        for side in (ABOVE, BELOW)
    ]
    taps = [{"type": "pressure", "at": (0.45, side)} for side in (ABOVE, BELOW)]
    devices = {"actuators": slots, "sensors": [*taps, {"type": "lift"}]}
    linear = linearized(
        solid(folder, plates.plate((0, 0), (1, 0)), STREAM | {"Plate": BODY}, **devices)
    )
    right = sw.frequency_response(linear.system, 0.0)[0].real
    flow = sw.Simulation(linear, 0.2, np.zeros(linear.domain.space.size))
    for _ in range(150):
        flow.step([1e-5, 0])
    assert flow.y / 1e-5 == pytest.approx(right[:, 0], rel=1e-3)
    # The other face's slot is the mirror image.
    assert right[:, 1] == pytest.approx(right[[1, 0, 2], 0] * [1, 1, -1], rel=0.05)
    assert abs(right[0, 0] - right[1, 0]) > 0.1


def test_angles_on_a_body_pass_over_its_splitter_plate(folder):
    slot = {"type": "slot", "boundary": "Body", "angles": (-30, 90)}
    case = solid(folder, plates.splitter(), STREAM | {"Body": BODY}, actuators=[slot])
    wall = meshed(case).domain.wall("Body")
    jet = case.actuators[0].jet(wall)
    assert wall.flux(jet.velocity) == pytest.approx(2 / 3 * np.pi / 3, rel=1e-2)
    assert not jet.velocity[wall.points[:, 0] > 0.501].any()


@pytest.mark.parametrize("size", [0.2, 5.0], ids=["fine", "one edge"])
def test_a_plate_that_slips_along_the_stream_leaves_it_uniform(folder, size):
    case = solid(folder, plates.plate((0, 0), (0.4, 0), size), STREAM | {"Plate": SLIP})
    velocity = meshed(case).steady_state(case).velocity.reshape(-1, 2)
    assert np.abs(velocity - [1, 0]).max() < 1e-9


def test_sensors_read_the_face_on_whose_side_they_lie(tmp_path):
    """The upper half flows twice as fast."""
    sensors = [
        {"type": kind, "at": (2.5, 2 + side)} | keys
        for kind, keys in (("pressure", {}), ("wall-shear", {"boundary": "4"}))
        for side in (BELOW, ABOVE)
    ]
    upper = {"Upper": PARABOLIC | {"speed": 2, "box": [(0, 2), (0, 4)]}}
    case = of_file(write_su2(divided(), tmp_path / "mesh.su2"), DIVIDED | upper, sensors=sensors)
    assert steady_readings(linearized(case)) == pytest.approx([0.7, 1.4, -0.2, 0.4], abs=1e-6)
    assert "sensors.2: on the face whose normal is [0, 1]" in said(case, "fact")
    for number in (1, 3):
        with pytest.raises(sw.InputError, match=r"two faces.*\[2.5, (2.01|1.99)\]"):
            said(case.updated({f"sensors.{number}.at": (2.5, 2)}))


@given(st.integers(0, 19), st.integers(1, 20), st.sampled_from([ABOVE, BELOW]), st.booleans())
@example(start=0, width=1, side=1e-6, backwards=False)
def test_a_slot_blows_its_flux_through_one_face(folder, start, width, side, backwards):
    ends = [(start / 20, side), (min(start + width, 20) / 20, side)]
    slot = {"type": "slot", "boundary": "Plate", "between": ends[:: -1 if backwards else 1]}
    case = solid(folder, plates.plate((0, 0), (1, 0)), STREAM | {"Plate": BODY}, actuators=[slot])
    wall = meshed(case).domain.wall("Plate")
    jet = case.actuators[0].jet(wall)
    assert wall.flux(jet.velocity) == pytest.approx(2 / 3 * (ends[1][0] - ends[0][0]), rel=0.03)
    assert not jet.velocity[wall.normals[:, 1] * side <= 0].any()


def test_a_run_stores_and_draws_both_faces(folder):
    case = solid(folder, plates.plate(), STREAM | {"Plate": BODY})
    for boundaries, faces in ((case.boundaries, 2), (STREAM, 1), (case.boundaries, 2)):
        sw.run(case.updated(boundaries=boundaries), folder / "plate", until="steady")
        fields = meshio.read(folder / "plate" / "fields" / "steady.vtu")
        pressures = fields.point_data["pressure"][np.linalg.norm(fields.points, axis=1) < 1e-9]
        assert len(pressures) == faces and (np.ptp(pressures) > 2) == (faces == 2)
        assert len(np.load(folder / "plate" / "stages" / "mesh.npz")["points"]) == len(
            fields.points
        )
    mesh = meshed(case).mesh
    rows, columns = np.nonzero(~Raster(mesh, bounds(mesh.points), 500).fluid)
    assert set(columns) == {149, 150} and set(rows) == set(range(75, 125))


@pytest.mark.parametrize(
    ("regions", "body"),
    [
        ('Physical Surface("Water") = {1}; Physical Surface("Steel") = {2};', BODY),
        ("Physical Surface(9) = {1, 2};", BODY),
        ("", BODY | {"box": [(0.1, 0.1), (0.3, 0.3)]}),
    ],
    ids=["named", "one region", "by a box"],
)
def test_a_meshed_solid_is_left_out(folder, regions, body):
    case = plates.benchmark_case(folder, plates.benchmark(regions), body)
    assert area(meshed(case).mesh) == pytest.approx(2.2 * 0.41 - np.pi * 0.05**2, rel=1e-6)
    assert forces(case)[0] == pytest.approx(5.57953523384, rel=5e-4)
    notes = said(case, "note")
    assert "by Body. They are taken as the inside of a body" in notes and not said(case)
    assert "all are taken as fluid" not in notes and "passes" not in notes


def test_a_solid_may_touch_the_sides_and_have_a_jet(tmp_path):
    mesh = grid(8, 4)
    mesh.edges[4] = [[10, 11], [11, 16], [16, 21]]
    mesh.edges[5] = [[20, 21]]
    flow = meshed(of_file(write_su2(mesh, tmp_path / "mesh.su2"), DIVIDED | {"5": PARABOLIC}))
    assert area(flow.mesh) == pytest.approx(30) and len(flow.domain.curves["3"]) == 14


def test_a_meshed_solid_in_3d(folder):
    case = solid(folder, plates.tunnel(plates.FILLED_CUBE, fine=0.5), STREAM | {"Body": BODY})
    assert meshed(case).domain.space.quadrature[1].sum() == pytest.approx(4.5 * 9 - 1)
    assert "1 long, 1 across" in said(case, "fact") and "left out" in said(case, "note")


@pytest.mark.parametrize("size", [0.3, 0.7, 2.0])
def test_a_sheet_in_3d_has_two_faces_up_to_its_corners(folder, size):
    case = solid(folder, plates.tunnel(plates.SHEET, fine=size), STREAM | {"Body": SLIP})
    flow = meshed(case)
    sheet = flow.domain.curves["Body"]
    assert sheet.measure == pytest.approx(2) and sheet.is_closed and (sheet.twins >= 0).all()
    assert (sheet.folds == np.isclose(np.abs(sheet.points).max(axis=1), 0.5)).all()
    assert flow.domain.space.nodes.size == len(flow.mesh.points)
    assert least_jacobians(flow.mesh.points[flow.mesh.cells]) == pytest.approx(1)
    assert np.abs(flow.steady_state(case).velocity.reshape(-1, 3) - [1, 0, 0]).max() < 1e-9


def test_a_divider_in_3d_with_devices_on_either_face(folder):
    geometry = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 1}; Box(2) = {0, -1, 0, 2, 1, 1}; Coherence; Mesh.MeshSizeMax = 0.5;
Physical Surface("Plate") = Surface In BoundingBox{-1, -0.1, -1, 3, 0.1, 2};
Physical Volume(9) = {1, 2};
"""
    sides = {
        "Plate": BODY,
        "Upper": PARABOLIC | {"speed": 2, "box": [(0, 0, 0), (0, 1, 1)]},
        "Lower": PARABOLIC | {"box": [(0, -1, 0), (0, 0, 1)]},
        "Outlet": OUTFLOW | {"box": [(2, -1, 0), (2, 1, 1)]},
    }
    sides |= {f"y{y}": WALL | {"box": [(0, y, 0), (2, y, 1)]} for y in (-1, 1)}
    sides |= {f"z{z}": SLIP | {"box": [(0, -1, z), (2, 1, z)]} for z in (0, 1)}
    sensors = [
        {"type": kind, "at": (1, side, 0.4)} | keys
        for kind, keys in (("pressure", {}), ("wall-shear", {"boundary": "Plate"}))
        for side in (BELOW, ABOVE)
    ]
    jets = [
        {"type": "patch", "boundary": "Plate", "at": (1, ABOVE, 0.5), "radius": 0.4},
        {"type": "slot", "boundary": "Plate", "between": [(0.5, BELOW, 0.5), (1.5, BELOW, 0.5)]},
    ]
    case = solid(folder, geometry, sides, sensors=sensors, actuators=jets)
    assert forces(case) == pytest.approx([4.8, -3.2, 0], abs=1e-8)
    assert steady_readings(linearized(case)) == pytest.approx([0.8, 1.6, 0.4, 0.8], abs=1e-6)
    wall = meshed(case).domain.wall("Plate")
    for jet, side, flux in zip(case.actuators, (1, -1), (0.08 * np.pi, 2 / 3), strict=True):
        velocity = jet.velocity(wall)
        assert wall.flux(velocity) == pytest.approx(flux, rel=1e-2)
        assert not velocity[side * wall.normals[:, 1] < 0].any()


@given(st.sets(st.integers(0, 55), min_size=1, max_size=12))
def test_any_inner_edges_get_two_faces(folder, chosen):
    mesh = grid(6, 4, lambda column, row: (column + row) % 2)
    edges = sorted(
        {tuple(sorted(e)) for c in mesh.cells for e in zip(c, np.roll(c, 1), strict=True)}
    )
    outer = {tuple(edge) for own in mesh.edges.values() for edge in own}
    inner = [edge for edge in edges if edge not in outer]
    mesh.edges[4] = sorted({inner[index % len(inner)] for index in chosen})
    whole = read_mesh(write_su2(mesh, folder / "any.su2"))
    opened = with_inner_walls(whole, dict.fromkeys("1234", Role(is_wall=True)))
    outline = side_of(opened, opened.boundary_facets())
    assert outline.is_closed and len(np.unique(opened.cells)) == len(opened.points)
    edges = np.sort(opened.cell_facets()[:, :2], axis=1)
    assert len(np.unique(edges, axis=0)) == len(np.unique(opened.cells[:, 3:]))
    if area(opened) > 24 - 1e-9:
        length = np.linalg.norm(np.diff(mesh.points[mesh.edges[4]], axis=1), axis=2).sum()
        assert outline[outline.twins >= 0].measure == pytest.approx(2 * length)


def test_placement_tries_both_faces(folder):
    case = solid(folder, plates.plate((0, 0), (1, 0)), CHANNEL | {"Plate": BODY})
    (wall,) = meshed(case).domain.wall("Plate").pieces()
    points = np.array([wall.point_beside(arc) for arc in np.arange(0.05, 2, 0.1)])
    assert np.sort(np.sign(points[:, 1])).tolist() == [-1] * 10 + [1] * 10
    assert np.sort(points[:, 0])[::2] == pytest.approx(np.arange(0.05, 1, 0.1))
