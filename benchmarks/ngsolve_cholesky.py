"""Run the NGSolve peer with NGSolve's own Cholesky factorisation in place of Pardiso, for 2D.

It takes less memory, and on two threads sometimes less time. In 3D it is far slower.
"""

import ngsolve_peer as peer


def factorise(level: peer.Level) -> None:
    """Factorise the level's Jacobian, reusing the ordering after the first call."""
    if level.inverse is None:
        level.inverse = level.jacobian.mat.Inverse(level.space.FreeDofs(True), "sparsecholesky")
    else:
        level.inverse.Update()


peer.Level.factorise = factorise
main = peer.main
