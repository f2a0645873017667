// The DFG channel, with cells that stay small along the base flow's long wake up to Re 400.
body = 0.006; // edge lengths: on the cylinder, in the wake, and far from both
wake = 0.015;
far = 0.045;

Point(1) = {0, 0, 0};
Point(2) = {2.2, 0, 0};
Point(3) = {2.2, 0.41, 0};
Point(4) = {0, 0.41, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

// The cylinder has a vertex at each end of a slot.
angles[] = {0, 50, 80, 180, 280, 310};
Point(10) = {0.2, 0.2, 0};
For i In {0:5}
  angle = angles[i] * Pi / 180;
  Point(11 + i) = {0.2 + 0.05 * Cos(angle), 0.2 + 0.05 * Sin(angle), 0};
EndFor
For i In {0:5}
  Circle(11 + i) = {11 + i, 10, 11 + (i + 1) % 6};
EndFor
Curve Loop(2) = {11:16};
Plane Surface(1) = {1, 2};

Physical Curve("Inlet", 1) = {4};
Physical Curve("Outlet", 2) = {2};
Physical Curve("Sides", 3) = {1, 3};
Physical Curve("Body", 4) = {11:16};
Physical Surface("Fluid", 5) = {1};

Field[1] = Distance;
Field[1].CurvesList = {11:16};
Field[1].Sampling = 50;
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = body;
Field[2].SizeMax = far;
Field[2].DistMin = 0;
Field[2].DistMax = 0.22;

Field[3] = Box;
Field[3].XMin = 0.2;
Field[3].XMax = 1.0;
Field[3].YMin = 0.12;
Field[3].YMax = 0.28;
Field[3].Thickness = 0.3;
Field[3].VIn = wake;
Field[3].VOut = far;

Field[4] = Min;
Field[4].FieldsList = {2, 3};
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
