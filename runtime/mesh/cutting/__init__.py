"""Cutting cells along the level sets of functions, in two or three dimensions.

`tiling` holds the simplices of the cells in question, and splits their edges. `slicing` splits them
where a function crosses a level. `pieces` groups the simplices into new cells, and `assembly` makes
a mesh of those. All of it works on the straight simplices, whose bends the parts inherit.
"""
