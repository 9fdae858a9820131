// A cylinder of radius R at (X, Y), in the channel [0, 2] x [0, 1]. R also sets the size of the cells.
SetFactory("OpenCASCADE");
DefineConstant[ R = 0.2, X = 1.1, Y = 0.55 ];
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {X, Y, 0, R};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
e = 1e-3;
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 2 + e, e, e};
Physical Curve("cylinder") = Curve In BoundingBox{X - R - e, Y - R - e, -e, X + R + e, Y + R + e, e};
Physical Surface("fluid") = {3};
Mesh.MeshSizeMax = 2 * R;
