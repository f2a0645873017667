"""Geometries with walls that have cells on both sides, and with symmetry planes."""

from solid_flows import OUTFLOW, PARABOLIC, SLIP, WALL, solid

BODY = WALL | {"forces": True}
STREAM = {"Inlet": {"type": "inflow"}, "Outlet": OUTFLOW, "Sides": SLIP}
CHANNEL = {"Inlet": PARABOLIC, "Outlet": OUTFLOW, "Sides": WALL}


def _frame(left, bottom, right, top, size):
    corners = [(left, bottom), (right, bottom), (right, top), (left, top)]
    text = "".join(
        f"Point({n}) = {{{x}, {y}, 0, {size}}};\n" for n, (x, y) in enumerate(corners, 1)
    )
    return f"""{text}Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 4}}; Line(4) = {{4, 1}};
Curve Loop(1) = {{1:4}}; Physical Curve("Sides", 1) = {{1, 3}};
Physical Curve("Outlet", 2) = {{2}}; Physical Curve("Inlet", 3) = {{4}};
"""


def _circle(x, y, radius, size):
    """The curves 11 to 14, from the point 11 at its rear."""
    return f"""Point(10) = {{{x}, {y}, 0}};
For k In {{0:3}}
  Point(11 + k) = {{{x} + {radius} * Cos(k * Pi / 2), {y} + {radius} * Sin(k * Pi / 2), 0, {size}}};
EndFor
For k In {{0:3}}
  Circle(11 + k) = {{11 + k, 10, 11 + (k + 1) % 4}};
EndFor
Curve Loop(2) = {{11:14}};
"""


def plate(start=(0, -0.5), end=(0, 0.5), size=0.1):
    """By default across a channel that is four times as wide."""
    return f"""{_frame(-3, -2, 7, 2, 0.7)}Plane Surface(1) = {{1}}; Physical Surface(9) = {{1}};
Point(5) = {{{start[0]}, {start[1]}, 0, {size}}}; Point(6) = {{{end[0]}, {end[1]}, 0, {size}}};
Line(5) = {{5, 6}}; Curve{{5}} In Surface{{1}}; Physical Curve("Plate", 4) = {{5}};
"""


def splitter(size=0.15, far=0.8, frame=(-2, -2, 4, 2)):
    """A cylinder of diameter 1, with a plate as long behind it in the same group."""
    return f"""{_frame(*frame, far)}{_circle(0, 0, 0.5, size)}
Plane Surface(1) = {{1, 2}}; Physical Surface(9) = {{1}};
Point(5) = {{1.5, 0, 0, {size}}}; Line(5) = {{11, 5}}; Curve{{5}} In Surface{{1}};
Physical Curve("Body", 4) = {{11:14, 5}};
"""


def benchmark(regions='Physical Surface("Water") = {1}; Physical Surface("Steel") = {2};'):
    """DFG's channel, with its cylinder meshed too."""
    return f"""{_frame(0, 0, 2.2, 0.41, 0.05)}{_circle(0.2, 0.2, 0.05, 0.01)}
Plane Surface(1) = {{1, 2}}; Plane Surface(2) = {{2}}; Physical Curve("Body", 4) = {{11:14}};
{regions}
"""


def benchmark_case(folder, geometry, body=BODY):
    sides = CHANNEL | {"Inlet": PARABOLIC | {"speed": 0.3}, "Body": body}
    return solid(folder, geometry, sides, reynolds=20, flow={"length": 0.1, "speed": 0.2})


# The upper half of `splitter`, whose plate is the group Plate.
HALF = """
Point(1) = {-2, 0, 0, 0.8}; Point(2) = {-0.5, 0, 0, 0.15}; Point(3) = {0, 0.5, 0, 0.15};
Point(4) = {0.5, 0, 0, 0.15}; Point(5) = {1.5, 0, 0, 0.15}; Point(6) = {4, 0, 0, 0.8};
Point(7) = {4, 2, 0, 0.8}; Point(8) = {-2, 2, 0, 0.8}; Point(9) = {0, 0, 0};
Line(1) = {1, 2}; Circle(2) = {2, 9, 3}; Circle(3) = {3, 9, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 1};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1}; Physical Surface(9) = {1};
Physical Curve("Axis") = {1, 5}; Physical Curve("Body") = {2, 3}; Physical Curve("Plate") = {4};
Physical Curve("Outlet") = {6}; Physical Curve("Sides") = {7}; Physical Curve("Inlet") = {8};
"""


def half(folder, plate=SLIP, **keys):
    return solid(folder, HALF, STREAM | {"Axis": SLIP, "Body": BODY, "Plate": plate}, **keys)


def fence(folder, start, end, floor=-2):
    """A plate that may touch the sides of the channel of `plate`, whose floor slips too."""
    geometry = f"""SetFactory("OpenCASCADE");
Rectangle(1) = {{-3, {floor}, 0, 10, {2 - floor}}};
Point(11) = {{{start[0]}, {start[1]}, 0}}; Point(12) = {{{end[0]}, {end[1]}, 0}};
Line(11) = {{11, 12}}; BooleanFragments{{ Surface{{1}}; Delete; }}{{ Curve{{11}}; Delete; }}
Physical Curve("Plate") = {{11}}; Physical Surface(9) = Surface{{:}};
Mesh.MeshSizeMax = 0.7; MeshSize{{ PointsOf{{ Curve{{11}}; }} }} = 0.1;
"""
    sides = {
        "Inlet": {"type": "inflow", "box": [(-3, floor), (-3, 2)]},
        "Outlet": OUTFLOW | {"box": [(7, floor), (7, 2)]},
        "Lid": SLIP | {"box": [(-3, 2), (7, 2)]},
        "Floor": SLIP | {"box": [(-3, floor), (7, floor)]},
    }
    return solid(folder, geometry, sides | {"Plate": BODY})


def tunnel(inside, low="-1.5, -1.5, -1.5", size="4.5, 3, 3", fine=0.25):
    """A box around what a script makes of the volume 1, and lists as `body`."""
    return f"""SetFactory("OpenCASCADE");
Box(1) = {{{low}, {size}}};
{inside}
inlet() = Surface In BoundingBox{{-1.6, -9, -9, -1.4, 9, 9}};
outlet() = Surface In BoundingBox{{2.9, -9, -9, 3.1, 9, 9}};
sides() = Surface{{:}}; sides() -= {{inlet(), outlet(), body()}};
Physical Surface("Inlet") = {{inlet()}}; Physical Surface("Outlet") = {{outlet()}};
Physical Surface("Sides") = {{sides()}}; Physical Surface("Body") = {{body()}};
Physical Volume("All") = Volume{{:}};
MeshSize{{ PointsOf{{ Volume{{:}}; }} }} = 1.1;
MeshSize{{ PointsOf{{ Surface{{body()}}; }} }} = {fine};
"""


_NEAR = "body() = Surface In BoundingBox{-0.6, -0.6, -0.6, 0.6, 0.6, 0.6};"
SHEET = f"""Rectangle(20) = {{-0.5, -0.5, 0, 1, 1}};
BooleanFragments{{ Volume{{1}}; Delete; }}{{ Surface{{20}}; Delete; }}
{_NEAR}"""
"""A square of side 1 in the plane z = 0."""
FILLED_CUBE = f"""Box(2) = {{-0.5, -0.5, -0.5, 1, 1, 1}};
BooleanFragments{{ Volume{{1}}; Delete; }}{{ Volume{{2}}; Delete; }}
{_NEAR}"""
QUARTER_BALL = """Sphere(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
body() = Surface In BoundingBox{-0.7, -0.7, -0.7, 0.7, 0.7, 0.7};"""
FINNED_ROD = """Cylinder(2) = {0, 0, -1, 0, 0, 2, 0.5};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
Rectangle(40) = {0.5, -0.2, 0, 1, 0.4}; Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{40}; }
BooleanFragments{ Volume{3}; Delete; }{ Surface{40}; Delete; }
body() = Surface In BoundingBox{-0.7, -0.7, -0.7, 1.7, 0.7, 0.7};"""
"""The body of `splitter`, for a span of 0.4."""
ROD = """Cylinder(2) = {0, 0, -1, 0, 0, 2, 0.5};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
body() = Surface In BoundingBox{-0.7, -0.7, -0.7, 0.7, 0.7, 0.7};"""
