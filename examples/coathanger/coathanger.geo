// A quarter of a 300 mm coat-hanger sheet die, in mm. Flow along x; symmetric about y = 0 and z = 0.
// coathanger.msh is made by: gmsh -3 coathanger.geo
SetFactory("OpenCASCADE");
DefineConstant[ h = 12, curv = 6, order = 2, drop = 40, xland = 85, Lland = 20 ];
DefineConstant[ R0 = 8, R1 = 3 ];  // the manifold's radius in the middle, and just past the edge
W = 150;  gpre = 1.25;  glip = 0.6;  x0 = 30;  xe = xland + Lland;
Cylinder(1) = {0, 0, 0, x0, 0, 0, R0 - 0.5};                    // feed
Sphere(2) = {x0, 0, 0, R0 + 0.5};
Cone(3) = {x0, 0, 0, drop*1.1, W*1.1, 0, R0, R1};               // manifold
Point(101) = {x0, 0, 0}; Point(102) = {x0 + drop, W, 0}; Point(103) = {xland - 4, W, 0}; Point(104) = {xland - 4, 0, 0};
Line(101) = {101, 102}; Line(102) = {102, 103}; Line(103) = {103, 104}; Line(104) = {104, 101};
Curve Loop(101) = {101:104}; Plane Surface(101) = {101};
pre[] = Extrude {0, 0, gpre} { Surface{101}; };                 // preland
Point(201) = {xland - 4, 0, 0}; Point(202) = {xe, 0, 0}; Point(203) = {xe, 0, glip};
Point(204) = {xland, 0, glip}; Point(205) = {xland - 4, 0, gpre};
Line(201) = {201, 202}; Line(202) = {202, 203}; Line(203) = {203, 204}; Line(204) = {204, 205}; Line(205) = {205, 201};
Curve Loop(201) = {201:205}; Plane Surface(201) = {201};
lip[] = Extrude {0, W, 0} { Surface{201}; };                    // taper and land
BooleanUnion(20) = { Volume{1}; Delete; }{ Volume{2, 3, pre[1], lip[1]}; Delete; };
Box(21) = {0, 0, 0, xe, W, 20};
BooleanIntersection(22) = { Volume{20}; Delete; }{ Volume{21}; Delete; };
e = 1e-3;
in[] = Surface In BoundingBox{-e, -1, -1, e, 20, 20};
out[] = Surface In BoundingBox{xe - e, -1, -1, xe + e, W + 1, 20};
sy[] = Surface In BoundingBox{-1, -e, -1, xe + 1, e, 20};
sz[] = Surface In BoundingBox{-1, -1, -e, xe + 1, W + 1, e};
wall[] = Surface{:}; wall[] -= {in[], out[], sy[], sz[]};
Physical Surface("inlet") = {in[]};
Physical Surface("outlet") = {out[]};
Physical Surface("symmetry") = {sy[], sz[]};
Physical Surface("wall") = {wall[]};
Physical Volume("melt") = {22};
Mesh.MeshSizeMax = h;  Mesh.MeshSizeMin = h/4;  Mesh.MeshSizeFromCurvature = curv;
Mesh.MeshSizeExtendFromBoundary = 0;  Mesh.ElementOrder = order;
