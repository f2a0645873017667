"""A round post in a stream: its section, and the same mesh drawn out between slip ends."""

import stillwake as sw

_SECTION = """
Point(1) = {-3, -3, 0, 1.5}; Point(2) = {7, -3, 0, 1.0}; Point(3) = {7, 0, 0, 0.5};
Point(4) = {7, 3, 0, 1.0}; Point(5) = {-3, 3, 0, 1.5}; Point(10) = {0, 0, 0};
For k In {0:3}
  Point(6 + k) = {Cos(k * Pi / 2) / 2, Sin(k * Pi / 2) / 2, 0, 0.2};
EndFor
For k In {0:4}
  Line(1 + k) = {1 + k, 1 + (k + 1) % 5};
EndFor
For k In {0:3}
  Circle(6 + k) = {6 + k, 10, 6 + (k + 1) % 4};
EndFor
Curve Loop(1) = {1:5}; Curve Loop(2) = {6:9}; Plane Surface(1) = {1, 2};
"""
_PLANAR = """
Physical Curve("Inlet") = {5}; Physical Curve("Outlet") = {2, 3}; Physical Curve("Sides") = {1, 4};
Physical Curve("Post") = {6:9}; Physical Surface("Fluid") = {1};
"""
_DRAWN_OUT = """
made() = Extrude {0, 0, SPAN} { Surface{1}; Layers{LAYERS}; };
Physical Surface("Inlet") = {made(6)}; Physical Surface("Outlet") = {made(3), made(4)};
Physical Surface("Sides") = {made(2), made(5)}; Physical Surface("Post") = {made({7:10})};
Physical Surface("Ends") = {1, made(0)}; Physical Volume("Fluid") = {made(1)};
"""


def post(folder, span=None, layers=4):
    """With a `span`, the slots run along all of it, and the probes are in its middle."""
    drawn_out = _DRAWN_OUT.replace("SPAN", repr(span)).replace("LAYERS", str(layers))
    path = folder / f"post-{span}.geo"
    path.write_text(_SECTION + (drawn_out if span else _PLANAR))
    middle = [span / 2] if span else []
    sides = {"Inlet": {"type": "inflow"}, "Outlet": {"type": "outflow"}, "Sides": {"type": "slip"}}
    sides["Post"] = {"type": "wall", "forces": True}
    slots = [50, 100], [-100, -50]
    return sw.Case(
        reynolds=80,
        mesh={"file": path},
        boundaries=sides | ({"Ends": {"type": "slip"}} if span else {}),
        actuators=[{"type": "slot", "boundary": "Post", "angles": angles} for angles in slots],
        sensors=[{"type": "velocity-y", "at": [x, 0.0, *middle]} for x in (1.5, 2.5)],
        control={"feedback": "output", "capture": "off"},
        simulation={"dt": 0.08, "disturbance": 0.3},
    )
