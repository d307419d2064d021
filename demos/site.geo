// A section of sloping ground under a layer of soil. To mesh it: gmsh -2 site.geo
h = 0.05;
Point(1) = {0, -1, 0, h};    Point(2) = {2, -1, 0, h};
Point(3) = {2, 0, 0, h};     Point(4) = {0, -0.15, 0, h};
Point(5) = {2, 0.15, 0, h};  Point(6) = {0, 0, 0, h};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Line(5) = {3, 5};  Line(6) = {5, 6};  Line(7) = {6, 4};
Curve Loop(1) = {1, 2, 3, 4};   Plane Surface(1) = {1};
Curve Loop(2) = {-3, 5, 6, 7};  Plane Surface(2) = {2};
Physical Surface("rock") = {1};
Physical Surface("soil") = {2};
Physical Curve("surface") = {6};
