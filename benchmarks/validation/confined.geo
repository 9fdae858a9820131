// Half of a channel, or the section of a tube, of half-width 2 about a body of radius 1.
DefineConstant[ near = 0.1, far = 0.7, ahead = 12, behind = 15, wake = 0.05 ];
Point(1) = {-ahead, 0, 0}; Point(2) = {-1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {1, 0, 0};
Point(5) = {behind, 0, 0}; Point(6) = {behind, 2, 0}; Point(7) = {-ahead, 2, 0};
Point(8) = {0, 0, 0}; Point(9) = {3, 0, 0};
Line(1) = {1, 2}; Circle(2) = {2, 8, 3}; Circle(3) = {3, 8, 4}; Line(4) = {4, 9}; Line(5) = {9, 5};
Line(6) = {5, 6}; Line(7) = {6, 7}; Line(8) = {7, 1};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1};
Physical Curve("inlet") = {8}; Physical Curve("outlet") = {6}; Physical Curve("wall") = {7};
Physical Curve("body") = {2, 3}; Physical Curve("middle") = {1, 4, 5};
Physical Surface("fluid") = {1};

// The stress has thin layers on the body and along its wake.
Field[1] = MathEval;
Field[1].F = Sprintf("min(min(%g, %g * (1 + 1.5 * (sqrt(x^2 + y^2) - 1))), %g + 0.3 * (y + max(abs(x - 2) - 1, 0)))", far, near, wake);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2;
