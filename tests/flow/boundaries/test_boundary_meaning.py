"""Boundaries are read as their author meant, or the doubt is named."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_flows import BODY, OUTFLOW, WALL, annulus, disc, duct, forces, meshed, said

import stillwake as sw
from stillwake.mesh.boundaries.naming import Selections
from stillwake.mesh.triangulation import FacetGroup

INFLOW, SLIP = {"type": "inflow"}, {"type": "slip"}
STREAM = INFLOW | {"velocity": (1, 0)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("flows")


@pytest.fixture(scope="module")
def mesh(folder):
    return meshed(duct(folder)).mesh


@pytest.mark.parametrize(
    "outer",
    [
        {"West": INFLOW, "East": OUTFLOW},
        {"Rim": {"type": "far-field", "velocity": (1, 0)}},
        {"North": {"type": "far-field"}, "South": {"type": "far-field"}},
        # The box holds the whole body, and so more edges than the group that it cuts.
        {"Rim": OUTFLOW, "in": STREAM | {"box": ((-6, -6), (0.6, 6))}},
    ],
    ids=["curved inlet", "far field", "two far fields", "box"],
)
def test_each_way_to_state_a_free_stream_gives_its_drag(folder, outer):
    right = forces(disc(folder, {"West": STREAM, "East": OUTFLOW}))
    assert right[0] > 2 and forces(disc(folder, outer)) == pytest.approx(right, abs=1e-9)


def test_a_far_field_follows_its_velocity(folder):
    upwards = forces(disc(folder, {"Rim": {"type": "far-field", "velocity": (0, 1)}}))
    right = forces(disc(folder, {"South": INFLOW | {"velocity": (0, 1)}, "North": OUTFLOW}))
    assert upwards == pytest.approx(right, abs=1e-9) and abs(upwards[1]) < 0.01 * upwards[0]


def test_a_far_field_carries_a_slanted_stream_exactly(folder):
    box = {"type": "far-field", "velocity": (0.8, -0.6), "box": ((-1, -1), (4, 2))}
    case = duct(folder).updated(boundaries={"all": box})
    velocity = meshed(case).steady_state(case).velocity.reshape(-1, 2)
    assert np.abs(velocity - [0.8, -0.6]).max() < 1e-10


def test_an_inflow_along_the_normal_can_be_asked_for(folder):
    case = disc(folder, {"West": INFLOW | {"direction": "normal"}, "East": OUTFLOW})
    assert said(case) == "" and "length 15.71, flux 15.7" in said(case, "fact")


def test_the_order_of_the_entries_changes_nothing(folder):
    sides = {
        "Lid": INFLOW | {"velocity": (1, -0.2), "forces": True},
        "Left": INFLOW | {"velocity": (0.3, 0)},
        "Floor": OUTFLOW,
        "Right": OUTFLOW,
    }
    lid = {"type": "moving-wall", "velocity": (1, 0), "forces": True}
    side = {"type": "moving-wall", "velocity": (0, -1)}
    for entries in (sides, {"Lid": lid, "Left": side, "Floor": WALL, "Right": WALL}):
        one, other = (
            duct(folder).updated(boundaries=dict(o(entries.items()))) for o in (iter, reversed)
        )
        assert forces(one) == pytest.approx(forces(other), abs=1e-12)
    domain = meshed(duct(folder, boundaries=sides)).domain
    inlets = [domain.curves[name] for name in ("Lid", "Left")]
    assert sum(c.flux(domain.dirichlet.on(c)) for c in inlets) == pytest.approx(0.2 * 3 + 0.3)


_CORNERS = st.tuples(st.integers(-1, 16), st.integers(-1, 6)).map(lambda c: (c[0] / 5, c[1] / 5))


@given(st.lists(st.tuples(_CORNERS, _CORNERS), min_size=1, max_size=3), st.randoms())
def test_any_boxes_share_the_edges_in_any_order(mesh, boxes, random):
    wanted = [*dict.fromkeys(["Left", "Right", "Floor", "Lid"]).items()]
    wanted += [(f"box{number}", box) for number, box in enumerate(boxes)]

    def owners(entries):
        try:
            owned = Selections(mesh, dict(entries)).owned
        except sw.InputError as error:
            return str(error)
        assert (sum(owned.values()) == 1).all()
        return {name: edges.tolist() for name, edges in owned.items()}

    assert owners(random.sample(wanted, len(wanted))) == owners(wanted)


def test_what_was_understood_is_listed(folder):
    slot = {"type": "slot", "boundary": "Body", "angles": (90, 180)}
    assert said(disc(folder, reynolds=30, actuators=[slot]), "fact").splitlines() == [
        "boundaries.Body: wall, 24 edges, length 3.142, flux 0",
        "boundaries.Rim: far-field, 16 edges, length 31.42, flux 10 in through 8 of the edges, "
        "peak velocity [1, 0]",
        "body at [0, 0]: 1 long, 1 across, own Re 30 at the speed 1",
        f"actuators.1: slot on Body, 6 edges, flux {np.pi / 6:.4g}",
    ]


def test_sound_cases_get_no_warning(folder):
    piece = {
        "jet": INFLOW | {"velocity": (0, 0.1), "profile": "parabolic", "box": ((1, 0), (2, 0))}
    }
    built_in = [sw.load_case(name, {"mesh.level": 0}) for name in ("channel", "cylinder", "dfg")]
    for case in (disc(folder), duct(folder, 0.3), annulus(folder), *built_in):
        assert said(case) == ""
    assert said(duct(folder, boundaries=piece)) == ""


FAR = {"Rim": {"type": "far-field"}}
NOSE = ((-0.6, -0.2), (0, 0.2))


@pytest.mark.parametrize(
    ("make", "entries", "doubt"),
    [
        (disc, {"West": INFLOW, "East": OUTFLOW}, r"West: .* uniform stream along \[1, 0\]"),
        (disc, {"NorthWest": INFLOW, "Others": OUTFLOW}, "NorthWest: .* turns by 90°"),
        (disc, {"West": INFLOW | {"profile": "parabolic"}, "East": OUTFLOW}, "turns by 180°"),
        (disc, {"West": STREAM, "East": {"type": "far-field"}}, "East: .* enters nowhere"),
        (disc, {"East": STREAM, "West": OUTFLOW | {"forces": True}}, "West: forces = true"),
        (disc, {"East": STREAM | {"velocity": (1, 0)}, "West": OUTFLOW}, "enters through .* West"),
        (disc, FAR | {"nose": SLIP | {"box": NOSE}}, "leave out 2 edges.* on nose"),
        (disc, FAR | {"Body": {"type": "moving-wall", "velocity": (1, 0)}}, "passes through"),
        (disc, {"West": STREAM | {"velocity": (3, 0)}, "East": OUTFLOW}, "own Re is 30, not 10"),
        (duct, {"Lid": INFLOW, "Left": INFLOW}, "Left and Lid .* different directions"),
        (duct, {"Lid": {"type": "moving-wall", "rotation": 1}}, "Lid: .* passes through"),
        (duct, {"gap": SLIP | {"box": ((0, 0), (0.4, 0.4))}}, "gap and boundaries.Floor overlap"),
        (duct, {"gap": SLIP | {"box": ((0.9, 0), (1.3, 0))}}, "holds 0.4 .* only 0.2"),
        (duct, {"jet": INFLOW | {"box": ((1, 0), (1.2, 0))}}, "flux of 0.133 and not 0.2"),
        (duct, {"Lid": WALL | {"box": ((0, 0.7), (3, 1))}, "Floor": WALL}, "Lid and|and .*Lid"),
    ],
)
def test_a_doubtful_boundary_is_named(folder, make, entries, doubt):
    assert re.search(doubt, said(make(folder, boundaries=entries)))


def test_a_box_may_reach_a_body_that_keeps_its_edges():
    inlet = INFLOW | {"velocity": (1, 0), "box": ((0, 0), (1, 1))}
    whole = WALL | {"box": ((0, 0), (5, 1))}
    entries = {"in": inlet, "walls": whole, "Outlet": OUTFLOW, "Body": BODY}
    case = sw.load_case("channel", {"mesh.level": 0}, boundaries=entries)
    assert "Body keeps them" in said(case)


def test_a_body_that_was_left_out_is_named(folder):
    rest = OUTFLOW | {"box": ((-9, -9), (9, 9))}
    case = disc(folder).updated(boundaries={"West": STREAM, "rest": rest})
    assert "rest: it lies on the outer boundary and on a body" in said(case)
    narrowed = {"West": STREAM, "East": OUTFLOW | {"box": rest["box"]}}
    assert "24 edges outside the mesh's group" in said(case.updated(boundaries=narrowed))


@pytest.mark.parametrize(
    ("make", "entries", "cause"),
    [
        (
            disc,
            {"in": STREAM | {"box": ((-6, -6), (0, 6))}, "Rim": OUTFLOW},
            "in and .*Body overlap",
        ),
        (disc, {"West": STREAM, "North": SLIP, "East": OUTFLOW}, "equally large"),
        (disc, {"Rim": INFLOW}, "net flux.*far-field"),
        (disc, {"Rim": INFLOW | {"profile": "parabolic"}}, "boundaries.Rim: .*two ends"),
        (disc, {"Rim": {"type": "far-field", "velocity": (0, 0)}}, "velocity is zero"),
        (disc, FAR | {"body": BODY}, "body selects no edge: it overlaps Body"),
        (duct, {"gap": SLIP | {"box": ((1.05, 0), (1.15, 0))}}, "no whole edge.*0.2 long"),
    ],
)
def test_a_boundary_that_cannot_be_read_is_refused(folder, make, entries, cause):
    with pytest.raises(sw.InputError, match=cause):
        meshed(make(folder, boundaries=entries))


def test_the_mesh_says_why_a_group_is_missing_or_idle(mesh):
    sides = dict.fromkeys(["Left", "Right", "Floor", "Lid"])
    with pytest.raises(sw.InputError, match="(?s)Found: none.*its tags were lost"):
        Selections(replace(mesh, groups=(), notes=("its tags were lost.",)), sides)
    inner = mesh.cells[~np.isin(mesh.cells[:, 3], mesh.boundary_facets())][:1, :2]
    plates = (
        FacetGroup("Plate", 7, inner),
        FacetGroup("Fin", 8, np.vstack([inner, mesh.groups[0].facets[:1]])),
    )
    mesh = replace(mesh, groups=(*mesh.groups, *plates))
    assert Selections(mesh, sides | {"Fin": None}).inner_facets("Fin") == 1
    with pytest.raises(sw.InputError, match="Plate selects no edge.*needs a thickness"):
        Selections(mesh, sides | {"Plate": None})


def test_a_length_that_is_not_the_bodys_is_named(folder):
    small = disc(folder, reynolds=100).updated({"mesh.scale": 0.002})
    assert re.search(r"own Re is 0.2, not 100.*flow.length = 0.002\b", said(small))
    assert said(small.updated({"flow.length": 0.002})) == ""
    assert "own Re is 20, not 10" in said(disc(folder, flow={"length": 0.5}))
    assert "force_length is 40" in said(disc(folder, flow={"force_length": 40}))
    assert "Set flow.length" in said(duct(folder).updated({"mesh.scale": 0.01}))


def test_newtons_failure_names_its_cause(folder, monkeypatch):
    monkeypatch.setattr("stillwake.flow.steady._MOST_ATTEMPTS", 3)
    case = disc(folder, {"East": STREAM, "West": OUTFLOW}, flow={"length": 1e-3})
    with pytest.raises(sw.ComputationError, match="enters through the outflow West") as failure:
        forces(case)
    assert "flow.length" in str(failure.value) and "--level" not in str(failure.value)
