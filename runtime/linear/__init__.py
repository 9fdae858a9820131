"""Linear solvers: block patterns and their orderings, Krylov methods, and three backends.

`system` states the saddle point that a backend solves, and `choice` picks the backend. The
package `unsymmetric` does the same for transported scalars.
"""
