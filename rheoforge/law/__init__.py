"""This package holds constitutive laws, their fluids, and the shapes of their flow curves."""

from rheoforge.law.fluid import Fluid
from rheoforge.law.law import Law

__all__ = ["Fluid", "Law"]
