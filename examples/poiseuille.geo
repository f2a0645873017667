// One period, of length 2π, of a plane channel between y = -1 and y = 1.
// The cells are thin at the walls, near which the Tollmien-Schlichting wave has its critical layer.
// Much wider ones at the centre line would give the shortest waves of the mesh a false growth.
Point(1) = {0, -1, 0}; Point(2) = {2 * Pi, -1, 0}; Point(3) = {2 * Pi, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 17;
Transfinite Curve{2, 4} = 65 Using Bump 0.15;
Transfinite Surface{1};
Periodic Curve{2} = {4} Translate{2 * Pi, 0, 0};

Physical Curve("Floor") = {1};
Physical Curve("Lid") = {3};
Physical Curve("Left") = {4};
Physical Curve("Right") = {2};
Physical Surface("Fluid") = {1};
