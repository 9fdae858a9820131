// A unit square with 25 round inclusions.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.0125, order = 2 ];
Rectangle(100) = {0, 0, 0, 1, 1};
For i In {0:24}
  Disk(1 + i) = {0.1 + 0.2 * (i % 5), 0.1 + 0.2 * Floor(i / 5), 0, 0.06};
EndFor
BooleanDifference(101) = { Surface{100}; Delete; }{ Surface{1:25}; };
Physical Surface("inclusions") = {1:25};
Physical Surface("matrix") = {101};
Mesh.MeshSizeMax = h; Mesh.MeshSizeMin = h; Mesh.ElementOrder = order;
