"""This package reads, generates, repairs and measures polygonal and polyhedral meshes.

Every mesh takes the same route. A file reader (`formats`), `boxes` or `from_arrays` makes a
`RawMesh`, which is unchecked. `build` then orients its cells, matches neighbours, repairs hanging
nodes and measures everything, which gives a `Mesh`. These terms are used throughout:

- A *face* separates two cells, or a cell from the outside. In 2D it is an edge.
- A *side* is a face as one cell lists it (a half-face), so an interior face has two sides.
- A side's *partner* is the neighbour's side of the same face, or -1 if there is none.
- A *loop* is the list of a polygon's point indices, in order round it.
- A *start array* holds the offsets of a ragged array: row i is `flat[start[i]:start[i + 1]]`.
"""
