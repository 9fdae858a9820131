"""The stress's Jacobian, as codegen/tangent.py derives it. Do not edit it by hand."""

# fmt: off
from typing import Any


def rate_gradient(strain: Any, rate: Any, metric: Any) -> Any:
    """Return the derivative of the rate by one component of the strain."""
    return metric*strain/rate


def outer_weight(secant: Any, slope: Any, rate: Any, metric: Any) -> Any:
    """Return the weight w in the tangent s I + w e e^T."""
    return metric*secant*slope/rate**2


def tangent(secant: Any, weight: Any, identity: Any, outer: Any) -> Any:
    """Return an entry or a product of the tangent, given the same of I and of e e^T."""
    return identity*secant + outer*weight


def compliance(secant: Any, slope: Any, rate: Any, metric: Any, identity: Any, outer: Any) -> Any:
    """Return the same of the tangent's inverse, where the floor is negligible."""
    return identity/secant - metric*outer*slope/(rate**2*secant*(slope + 1))


C_MACROS = r"""#define RATE_GRADIENT(strain, rate, metric) \
    ((metric)*(strain)/(rate))
#define OUTER_WEIGHT(secant, slope, rate, metric) \
    ((metric)*(secant)*(slope)/((rate)*(rate)))
#define TANGENT(secant, weight, identity, outer) \
    ((identity)*(secant) + (outer)*(weight))
#define COMPLIANCE(secant, slope, rate, metric, identity, outer) \
    ((identity)/(secant) - (metric)*(outer)*(slope)/(((rate)*(rate))*(secant)*((slope) + 1)))
"""
