// The open square cavity of Sipp and Lebedev (2007), graded for Re 7500.
size = 0.008; // edge length in the shear layer; every other length follows it

Point(1) = {-1.2, 0, 0};
Point(2) = {-0.4, 0, 0}; // the boundary layer starts here
Point(3) = {0, 0, 0};
Point(4) = {0, -1, 0};
Point(5) = {1, -1, 0};
Point(6) = {1, 0, 0};
Point(7) = {1.75, 0, 0};
Point(8) = {2.5, 0, 0};
Point(9) = {2.5, 0.5, 0};
Point(10) = {-1.2, 0.5, 0};
For side In {1:10}
  Line(side) = {side, side % 10 + 1};
EndFor
Curve Loop(1) = {1:10};
Plane Surface(1) = {1};

Physical Curve("Inlet", 1) = {10};
Physical Curve("Outlet", 2) = {8};
Physical Curve("Slip", 3) = {1, 7, 9};
Physical Curve("Wall", 4) = {2:6};
Physical Surface("Fluid", 5) = {1};

far = 8 * size;

// The boundary layer, the shear layer that it becomes, and the downstream lip
Field[1] = Box;
Field[1].XMin = -0.4;
Field[1].XMax = 1.1;
Field[1].YMin = -0.04;
Field[1].YMax = 0.03;
Field[1].Thickness = 0.35;
Field[1].VIn = size;
Field[1].VOut = far;

// Both lips, and the start of the wall
Field[2] = Distance;
Field[2].PointsList = {2, 3, 6};
Field[3] = Threshold;
Field[3].InField = 2;
Field[3].SizeMin = 0.4 * size;
Field[3].SizeMax = far;
Field[3].DistMin = 0;
Field[3].DistMax = 0.3;

// The jet along the cavity's walls, and the boundary layer downstream
Field[4] = Distance;
Field[4].CurvesList = {3:6};
Field[4].Sampling = 200;
Field[5] = Threshold;
Field[5].InField = 4;
Field[5].SizeMin = 2 * size;
Field[5].SizeMax = far;
Field[5].DistMin = 0.02;
Field[5].DistMax = 0.4;

// The vortex in the cavity
Field[6] = Box;
Field[6].XMin = 0;
Field[6].XMax = 1;
Field[6].YMin = -1;
Field[6].YMax = 0;
Field[6].VIn = 4 * size;
Field[6].VOut = far;

Field[7] = Min;
Field[7].FieldsList = {1, 3, 5, 6};
Background Field = 7;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
