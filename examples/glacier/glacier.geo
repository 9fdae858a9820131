// One wavelength of ice on a sloping, wavy bed, in m.
// To make the mesh again: gmsh -2 glacier.geo
length = 20000;
slope = Tan(0.5 * Pi / 180);

For i In {0:80}
  x = length * i / 80;
  Point(100 + i) = {x, -slope * x - 1000 + 500 * Sin(2 * Pi * i / 80), 0};
EndFor
Point(1) = {0, 0, 0};
Point(2) = {length, -slope * length, 0};

Spline(1) = {100:180};
Line(2) = {180, 2};
Line(3) = {1, 2};
Line(4) = {100, 1};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 33;
Transfinite Curve{2, 4} = 6;
Transfinite Surface{1};
Recombine Surface{1};
Periodic Curve{2} = {4} Translate {length, -slope * length, 0};

Physical Curve("bed") = {1};
Physical Curve("downstream") = {2};
Physical Curve("surface") = {3};
Physical Curve("upstream") = {4};
Physical Surface("ice") = {1};
Mesh.ElementOrder = 2;  // the solver follows curved edges
Mesh.SecondOrderIncomplete = 1;
Mesh.MshFileVersion = 2.2;
