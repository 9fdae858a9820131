"""This package holds constitutive laws, their fluids, and the shapes of their flow curves."""

from rheoforge.law.law import Fluid, Law

__all__ = ["Fluid", "Law"]
