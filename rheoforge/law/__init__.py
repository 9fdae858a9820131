"""This package holds constitutive laws, their fluids, and the shapes of their flow curves."""

from rheoforge.law import law
from rheoforge.law.fluid import Fluid
from rheoforge.law.law import Law

__all__ = ["Fluid", "Law"]

vars(law)["Fluid"] = Fluid  # where the pickles of release 0.1.0 look for it
