// The upper half of a round vessel, in mm, whose radius narrows smoothly to half.
// To make the mesh again: gmsh -2 stenosis.geo
radius = 1.5;
narrowing = 0.5;
half_length = 3;
before = 9;
after = 24;  // room for the jet to spread

For i In {0:40}
  s = i / 20 - 1;
  Point(100 + i) = {s * half_length, radius * (1 - narrowing * (1 + Cos(Pi * s)) / 2), 0};
EndFor
Point(1) = {-before, 0, 0};
Point(2) = {-half_length, 0, 0};
Point(3) = {half_length, 0, 0};
Point(4) = {after, 0, 0};
Point(5) = {after, radius, 0};
Point(6) = {-before, radius, 0};

Line(1) = {1, 2};    Line(2) = {2, 3};       Line(3) = {3, 4};
Line(4) = {6, 100};  Spline(5) = {100:140};  Line(6) = {140, 5};
Line(7) = {1, 6};    Line(8) = {2, 100};     Line(9) = {3, 140};  Line(10) = {4, 5};
For i In {1:3}
  Curve Loop(i) = {i, i + 7, -(i + 3), -(i + 6)};
  Plane Surface(i) = {i};
EndFor

Transfinite Curve{-1, -4} = 5 Using Progression 1.5;
Transfinite Curve{3, 6} = 13 Using Progression 1.17;
Transfinite Curve{2, 5} = 15;
Transfinite Curve{7:10} = 6 Using Progression 0.8;
Transfinite Surface{:};
Recombine Surface{:};

Physical Curve("inlet") = {7};
Physical Curve("outlet") = {10};
Physical Curve("wall") = {4:6};
Physical Surface("blood") = {1:3};
Mesh.ElementOrder = 2;  // the solver follows curved edges
Mesh.SecondOrderIncomplete = 1;
Mesh.MshFileVersion = 2.2;
