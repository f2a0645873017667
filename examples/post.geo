// A round post of diameter 1 in a stream, on a coarse mesh. dolfinx_loop.py reads it.
Point(1) = {-2, -2, 0, 1.0}; Point(2) = {6, -2, 0, 0.7};
Point(3) = {6, 2, 0, 0.7}; Point(4) = {-2, 2, 0, 1.0};
Point(5) = {0, 0, 0}; Point(6) = {0.5, 0, 0, 0.2}; Point(7) = {-0.5, 0, 0, 0.2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6}; Plane Surface(1) = {1, 2};
Physical Curve("Stream", 1) = {1, 3, 4}; Physical Curve("Post", 2) = {5, 6};
Physical Curve("Outlet", 3) = {2}; Physical Surface("Fluid", 4) = {1};
Mesh.ElementOrder = 2;
