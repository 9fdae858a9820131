"""The NGSolve peer with NGSolve's own Cholesky in Pardiso's place, for 2D.

It is the faster on two threads. In 3D it is far slower, and the peer's solver is left as it is.
"""

import ngsolve_peer as peer


def factorise(level: peer.Level) -> None:
    if level.inverse is None:
        level.inverse = level.jacobian.mat.Inverse(level.space.FreeDofs(True), "sparsecholesky")
    else:
        level.inverse.Update()


peer.Level.factorise = factorise
main = peer.main
