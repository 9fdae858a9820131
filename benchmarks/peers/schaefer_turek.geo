// Schaefer and Turek's channel, in 95 curved quadrilaterals:
//     gmsh -2 -format msh41 schaefer_turek.geo
Point(1) = {0.2, 0.2, 0};
x[] = {0.4, 0.4, 0, 0};
y[] = {0, 0.41, 0.41, 0};
For i In {0:3}
  scale = 0.05 / Hypot(x[i] - 0.2, y[i] - 0.2);
  Point(10 + i) = {0.2 + scale * (x[i] - 0.2), 0.2 + scale * (y[i] - 0.2), 0};
  Point(20 + i) = {x[i], y[i], 0};
  Line(30 + i) = {10 + i, 20 + i};
EndFor
For i In {0:3}
  j = (i + 1) % 4;
  Circle(10 + i) = {10 + i, 1, 10 + j};
  Line(20 + i) = {20 + i, 20 + j};
  Curve Loop(1 + i) = {30 + i, 20 + i, -(30 + j), -(10 + i)};
  Plane Surface(1 + i) = {1 + i};
EndFor
Point(40) = {2.2, 0, 0};
Point(41) = {2.2, 0.41, 0};
Line(40) = {20, 40};
Line(41) = {40, 41};
Line(42) = {21, 41};
Curve Loop(5) = {40, 41, -42, -20};
Plane Surface(5) = {5};

Transfinite Curve{10:13, 20:23, 41} = 6;
Transfinite Curve{30:33} = 5 Using Progression 1.57;
Transfinite Curve{40, 42} = 4 Using Progression 2.3;
Transfinite Surface{1:5};
Recombine Surface{1:5};
Mesh.ElementOrder = 3;

Physical Curve("inlet") = {22};
Physical Curve("outlet") = {41};
Physical Curve("walls") = {21, 23, 40, 42};
Physical Curve("cylinder") = {10:13};
Physical Surface("fluid") = {1:5};
