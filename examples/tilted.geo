// An ellipse at 50 degrees to a free stream. It has no mirror symmetry, and its height is about 1.
SetFactory("OpenCASCADE");
Rectangle(1) = {-10, -10, 0, 30, 20};
Disk(2) = {0, 0, 0, 0.6, 0.35};
Rotate {{0, 0, 1}, {0, 0, 0}, -50 * Pi / 180} { Surface{2}; }
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 1e-3;
body() = Curve In BoundingBox {-1, -1, -e, 1, 1, e};
Physical Curve("Body") = {body()};
Physical Curve("Inlet") = Curve In BoundingBox {-10 - e, -11, -e, -10 + e, 11, e};
Physical Curve("Outlet") = Curve In BoundingBox {20 - e, -11, -e, 20 + e, 11, e};
Physical Curve("Sides") = {
  Curve In BoundingBox {-11, -10 - e, -e, 21, -10 + e, e},
  Curve In BoundingBox {-11, 10 - e, -e, 21, 10 + e, e}
};
Physical Surface("Fluid") = {3};

// Fine on the body, and moderately fine in the near wake.
Field[1] = Distance; Field[1].CurvesList = {body()}; Field[1].Sampling = 200;
Field[2] = MathEval; Field[2].F = "0.06 + 0.22 * F1";
Field[3] = Box; Field[3].VIn = 0.28; Field[3].VOut = 2; Field[3].Thickness = 9;
Field[3].XMin = 0; Field[3].XMax = 8; Field[3].YMin = -1.3; Field[3].YMax = 1.3;
Field[4] = Min; Field[4].FieldsList = {2, 3};
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
