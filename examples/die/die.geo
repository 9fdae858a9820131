// A quarter of a fishtail die, in mm. It is symmetric about y = 0 and z = 0.
// To make the mesh again: gmsh -3 die.geo
station[] = {0, 10, 40, 55};
half_width[] = {8, 8, 20, 20};
half_gap[] = {8, 8, 1.5, 1.5};
layers[] = {3, 9, 5};

For i In {0:3}
  p = 10 * i;
  Point(p + 1) = {station[i], 0, 0};
  Point(p + 2) = {station[i], half_width[i], 0};
  Point(p + 3) = {station[i], half_width[i], half_gap[i]};
  Point(p + 4) = {station[i], 0, half_gap[i]};
  For j In {1:4}
    Line(p + j) = {p + j, p + j % 4 + 1};
  EndFor
  Curve Loop(p + 1) = {p + 1:p + 4};
  Plane Surface(p + 1) = {p + 1};
  Transfinite Curve{p + 1, p + 3} = 7;
  Transfinite Curve{p + 2, p + 4} = 4;
EndFor

For i In {0:2}
  p = 10 * i;
  For j In {1:4}
    Line(100 + p + j) = {p + j, p + 10 + j};
    Transfinite Curve{100 + p + j} = layers[i] + 1;
  EndFor
  For j In {1:4}
    Curve Loop(100 + p + j) = {p + j, 100 + p + j % 4 + 1, -(p + 10 + j), -(100 + p + j)};
    Plane Surface(100 + p + j) = {100 + p + j};
  EndFor
  Surface Loop(i + 1) = {p + 1, p + 11, 101 + p:104 + p};
  Volume(i + 1) = {i + 1};
EndFor

Transfinite Surface{:};
Recombine Surface{:};
Transfinite Volume{:};

Physical Surface("inlet") = {1};
Physical Surface("outlet") = {31};
Physical Surface("symmetry") = {101, 111, 121, 104, 114, 124};
Physical Surface("wall") = {102, 112, 122, 103, 113, 123};
Physical Volume("melt") = {1:3};
Mesh.MshFileVersion = 2.2;
