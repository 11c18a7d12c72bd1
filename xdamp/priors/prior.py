"""What all priors share: they add, and some of their settings belong to the whole sum."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdamp.errors import InputError


class Whole(NamedTuple):
    """The settings that hold for every term of a sum, whichever term states them."""

    mean: Any = None
    covariates: Any = None
    boundary: str = "open"
    barrier: bool = False
    positive: bool = False
    transform: str | None = None
    bounds: tuple[float | None, float | None] | None = None


class Prior:
    """A dataclass of this kind prints the settings that differ from their defaults, and compares by value."""

    @property
    def terms(self) -> tuple[Any, ...]:
        """The independent terms whose sum this is."""
        return (self,)

    @property
    def _materns(self) -> tuple[Any, ...]:
        """The `Matern` objects in it, which may state settings of the whole."""
        return ()

    @property
    def _is_complete(self) -> bool:
        """Whether nothing is left to be fitted."""
        return all(each._is_complete for each in self._materns)

    def __add__(self, other: Any) -> "Sum":
        return Sum(self.terms + other.terms) if isinstance(other, Prior) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # sum() starts from zero.

    def _require(self, name: str, holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"{type(self).__name__} {name}={brief(getattr(self, name))} must be {rule}.")

    def _settings(self) -> dict[str, Any]:
        values = ((field, getattr(self, field.name)) for field in fields(self))  # type: ignore[arg-type]
        return {field.name: value for field, value in values if not same(value, field.default)}

    def __repr__(self) -> str:
        shown = (f"{name}={brief(value)}" for name, value in self._settings().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def __eq__(self, other: Any) -> bool:
        return self is other or (type(other) is type(self) and same(self._settings(), other._settings()))

    def __hash__(self) -> int:
        return hash(type(self))


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Prior):
    """Independent terms, whose covariances add. The settings of the whole are its attributes."""

    terms: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        whole(self)

    @property
    def _materns(self) -> tuple[Any, ...]:
        return tuple(each for term in self.terms for each in term._materns)

    @property
    def _is_complete(self) -> bool:
        return all(term._is_complete for term in self.terms)

    def __getattr__(self, name: str) -> Any:
        if name not in Whole._fields:
            raise AttributeError(f"A sum of priors has no {name!r}. Each of its .terms has its own.")
        return getattr(whole(self), name)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def added(terms: Any) -> Any:
    """The one term, or their sum."""
    terms = tuple(terms)
    return terms[0] if len(terms) == 1 else Sum(terms)


def whole(prior: Prior) -> Whole:
    found: dict[str, Any] = {}
    for term in prior._materns:
        for name, value in term._settings().items():
            if name in Whole._fields and not same(found.setdefault(name, value), value):
                raise InputError(
                    f"The terms have {name}={brief(found[name])} and {name}={brief(value)}, but {name} "
                    "belongs to the whole sum. Give it on one term."
                )
    if found.get("positive") and "transform" in found:
        raise InputError("positive=True and transform= both change what is analysed. Give one of them.")
    return Whole(**found)


def require_prior(prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior={prior!r:.80} must be an xdamp.Matern, such as Matern('300 km', sigma=1.5), an "
            "Ensemble, a Wind, a sum of these, or a Fit."
        )


def plain(value: Any) -> Any:
    """Python's own number for a NumPy or JAX scalar, or an array of one element."""
    return np.asarray(value).item() if getattr(value, "size", None) == 1 else value


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, xr.DataArray | xr.Dataset) or isinstance(b, xr.DataArray | xr.Dataset):
        return type(a) is type(b) and a.identical(b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return bool(a == b)


def brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, xr.DataArray) and not value.ndim and value.chunks is None:
        return f"{brief(value.item())} {value.attrs.get('units', '')}".strip()
    if getattr(value, "ndim", 0) or isinstance(value, xr.DataArray | xr.Dataset):
        return f"<{type(value).__name__} {getattr(value, 'shape', '')}>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
