"""The NGSolve peer with NGSolve's own Cholesky in Pardiso's place, for 2D.

It takes less memory, and on two threads sometimes less time. In 3D it is far slower.
"""

import ngsolve_peer as peer


def factorise(level: peer.Level) -> None:
    if level.inverse is None:
        level.inverse = level.jacobian.mat.Inverse(level.space.FreeDofs(True), "sparsecholesky")
    else:
        level.inverse.Update()


peer.Level.factorise = factorise
main = peer.main
