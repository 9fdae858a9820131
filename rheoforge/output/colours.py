"""How a field's values become colours, and the Matplotlib options that a user may give."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.image import AxesImage

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, did_you_mean, finite_number, located
from rheoforge.results.fields import FIELDS

COLOURS = {
    "speed": "viridis",
    "viscosity": "cividis",
    "shear_rate": "magma",
    "yielded": "gray",
    "wall_stress": "plasma",
    "temperature": "inferno",
    "state": "viridis",  # each of them
}
Options = Mapping[str, Any]


def _colour_map(value: Any) -> Colormap:
    if isinstance(value, Colormap):
        return value
    if not isinstance(value, str) or value not in colormaps:
        raise InputError(f"Matplotlib has no colour map {value!r:.40}")
    return colormaps[value]


def _norm(value: Any) -> Normalize | str:
    if not isinstance(value, Normalize) and value not in ("linear", "log"):
        raise InputError("expected 'linear', 'log' or a matplotlib.colors.Normalize")
    return value  # type: ignore[no-any-return]


def _within(low: float, high: float) -> Callable[[Any], float]:
    def check(value: Any) -> float:
        if not low <= (number := finite_number(value)) <= high:
            raise InputError(f"expected a number from {low:g} to {high:g}, not {number:g}")
        return number

    return check


def _pair(check: Callable[[Any], float]) -> Callable[[Any], tuple[float, float]]:
    def both(value: Any) -> tuple[float, float]:
        if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
            raise InputError("expected two numbers")
        return check(value[0]), check(value[1])

    return both


def _interpolation(value: Any) -> str:
    try:
        return AxesImage(None, interpolation=value).get_interpolation()  # type: ignore[arg-type]
    except (ValueError, AttributeError):
        raise InputError("expected one of Matplotlib's, such as 'bilinear'") from None


_OPTIONS: dict[str, Callable[[Any], object]] = {
    "cmap": _colour_map,
    "norm": _norm,
    "vmin": finite_number,
    "vmax": finite_number,
    "alpha": _within(0, 1),
    "interpolation": _interpolation,
    "colorbar": bool,
    "title": str,
    "xlabel": str,
    "ylabel": str,
    "xlim": _pair(finite_number),
    "ylim": _pair(finite_number),
    "figsize": _pair(_within(1, 50)),
    "dpi": _within(10, 1200),
}


def checked_options(options: Options) -> Options:
    """Return the options that are not None, or refuse one that is unknown or unfit."""
    checked = {}
    for name, value in options.items():
        if name not in _OPTIONS:
            raise InputError(f"plot has no option {name!r:.40}; {did_you_mean(name, _OPTIONS)}")
        if value is not None:
            with located(name):
                checked[name] = _OPTIONS[name](value)
    if isinstance(checked.get("norm"), Normalize) and checked.keys() & {"vmin", "vmax"}:
        raise InputError("give vmin and vmax to the norm itself, not beside it")
    return checked


def colouring(name: str, values: Floats, options: Options) -> tuple[ScalarMappable, str]:
    """Return the colours for a field's values, and which ends of their scale are exceeded."""
    values, norm = values[np.isfinite(values)], options.get("norm")
    if not isinstance(norm, Normalize):
        norm = _scale(name, values, norm)
        low, high = options.get("vmin", norm.vmin), options.get("vmax", norm.vmax)
        if not low < high:
            raise InputError(f"vmin must be below vmax, but they are {low:g} and {high:g}")
        # A scale that is logarithmic only by default gives way to a limit of zero.
        if low <= 0 and options.get("norm") == "log":
            raise InputError("a logarithmic scale needs values, and a vmin, above zero")
        norm = (type(norm) if low > 0 else Normalize)(low, high)
    usual = COLOURS.get(name.partition(".")[0], "coolwarm")
    colours = ScalarMappable(norm, options.get("cmap", usual))
    if not len(values):
        return colours, "neither"
    norm.autoscale_None(values)
    below, above = values.min() < norm.vmin, values.max() > norm.vmax
    return colours, ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def _scale(name: str, values: Floats, kind: str | None) -> Normalize:
    """Return a scale that leaves out the extremes, lest a singular corner take all the colours."""
    logarithmic = kind == "log" or (not kind and name in FIELDS and FIELDS[name].logarithmic)
    values = values[values > 0] if logarithmic else values
    if name == "yielded" or not len(values):
        return Normalize(0, 1)
    least, low, high, most = np.quantile(values, [0, 0.005, 0.995, 1])
    if most - least <= 1e-9 * abs(most):
        return Normalize(most - (abs(most) / 10 or 1), most + (abs(most) / 10 or 1))
    if logarithmic and high > (1 if kind else 10) * low:
        return LogNorm(low, high)
    # These have no singular corners, and their extremes matter most.
    if name.partition(".")[0] not in ("speed", "temperature", "state") and 1e-9 * (
        most - least
    ) < high - low < 0.7 * (most - least):
        return Normalize(low, high)
    return Normalize(least, most)
