// Half of a 4:1 contraction. The narrow part has the half-width 1, and begins at x = 0.
DefineConstant[ corner = 0.02, near = 0.12, far = 0.8 ];
Point(1) = {-20, 0, 0}; Point(2) = {20, 0, 0}; Point(3) = {20, 1, 0}; Point(4) = {0, 1, 0};
Point(5) = {0, 4, 0}; Point(6) = {-20, 4, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
Physical Curve("middle") = {1}; Physical Curve("outlet") = {2}; Physical Curve("inlet") = {6};
Physical Curve("wall") = {3, 4, 5};
Physical Surface("fluid") = {1};

// The cells are finest at the corner, and fine where the vortex ends.
Field[1] = MathEval;
Field[1].F = Sprintf("min(min(%g, %g + 0.2 * sqrt(x^2 + (y - 1)^2)), %g + 0.2 * sqrt((x + 1.4)^2 + (y - 4)^2))", far, corner, near);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
