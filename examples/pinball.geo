// The fluidic pinball: three cylinders of diameter 1 on an equilateral triangle of side 1.5.
size = 0.1; // edge length on the cylinders; every other length follows it

Point(1) = {-6, -6, 0};
Point(2) = {20, -6, 0};
Point(3) = {20, 6, 0};
Point(4) = {-6, 6, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

radius = 0.5;
centreX[] = {-1.5 * Cos(Pi / 6), 0, 0};
centreY[] = {0, 0.75, -0.75};
For body In {0:2}
  first = 10 * (body + 1);
  Point(first) = {centreX[body], centreY[body], 0};
  For quarter In {1:4}
    angle = quarter * Pi / 2;
    Point(first + quarter) = {
      centreX[body] + radius * Cos(angle), centreY[body] + radius * Sin(angle), 0
    };
  EndFor
  For quarter In {1:4}
    Circle(first + quarter) = {first + quarter, first, first + quarter % 4 + 1};
  EndFor
  Curve Loop(first) = {first + 1:first + 4};
EndFor
Plane Surface(1) = {1, 10, 20, 30};

Physical Curve("Inlet", 1) = {4};
Physical Curve("Outlet", 2) = {2};
Physical Curve("Sides", 3) = {1, 3};
Physical Curve("Front", 4) = {11:14};
Physical Curve("Upper", 5) = {21:24};
Physical Curve("Lower", 6) = {31:34};
Physical Surface("Fluid", 7) = {1};

// Around the cylinders
Field[1] = Distance;
Field[1].CurvesList = {11:14, 21:24, 31:34};
Field[1].Sampling = 50;
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = size;
Field[2].SizeMax = 12 * size;
Field[2].DistMin = 0;
Field[2].DistMax = 5;

// The wake
Field[3] = Box;
Field[3].XMin = 0;
Field[3].XMax = 9;
Field[3].YMin = -2;
Field[3].YMax = 2;
Field[3].Thickness = 8;
Field[3].VIn = 3.1 * size;
Field[3].VOut = 12 * size;

Field[4] = Min;
Field[4].FieldsList = {2, 3};
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
