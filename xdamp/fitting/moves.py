"""The ways in which the automatic model can grow. Each gives a richer model to start a search from."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from xdamp.fitting.model import ELLIPSE, ErrorOf, Model, Part, Role
from xdamp.fitting.ranges import Ranges
from xdamp.priors.covariance.points import Kernel


class Sources(NamedTuple):
    """Which of the sample's loadings serves each kind of term."""

    matern: dict[int, int]  #: By variable.
    ensemble: tuple[int, Kernel] | None = None
    wind: tuple[int, int] | None = None  #: The rotational and the divergent part.
    components: tuple[int, int, int | None] | None = None  #: The variables u, v and height.


def parts_of(model: Model, variable: int | None, *roles: Role) -> list[Part]:
    """From the longest scale to the shortest."""
    found = [part for part in model.parts if part.role in roles and variable in (None, part.variable)]
    return sorted(found, key=lambda part: -model.values[part.owner, "lengthscale"])


def with_part(model: Model, part: Part, values: dict[str, float], held: Iterable[str] = ()) -> Model:
    owner = 1 + max((each.owner for each in model.parts), default=0)  # type: ignore[type-var, operator]
    model = model._replace(parts=(*model.parts, part._replace(owner=owner)))
    model = model.with_values({(owner, name): value for name, value in values.items()})
    return model.with_values({(owner, name): values[name] for name in held if name in values}, free=False)


def _held(model: Model, owner: Hashable) -> list[str]:
    return [name for name in model.of(owner) if (owner, name) not in model.free]


def with_each(model: Model, owners: Iterable[Hashable], values: dict[str, float], free: bool = True) -> Model:
    return model.with_values(
        {(owner, name): value for owner in owners for name, value in values.items()}, free
    )


def joined(model: Model, name: str, ranges: Ranges) -> Model:
    """With a timescale, or a vertical scale, for every term that can have one."""
    owners = [part.owner for part in model.parts if part.role is not Role.ENSEMBLE]
    return with_each(model, owners, {name: ranges(model, (None, name)).centre})


def split(model: Model, part: Part, longer: bool, ranges: Ranges) -> Model:
    """With one more scale beside this term's, and a share of its variance."""
    own = model.of(part.owner)
    limits = ranges(model, (part.owner, "lengthscale"))
    step = np.log(5) if longer else -np.log(5)
    new = own | {"lengthscale": float(np.clip(own["lengthscale"] + step, limits.lower, limits.upper))}
    new["sigma"] += np.log(0.8 if longer else 0.3)
    if "timescale" in new:
        new["timescale"] += step / 3
    # The old term makes room, by moving the other way.
    moved = {
        "lengthscale": own["lengthscale"] - step / 4,
        "sigma": own["sigma"] + (np.log(0.65) if longer else 0),
    }
    if own.get("nu", 0) < 0:
        del new["nu"]
    return with_part(with_each(model, [part.owner], moved), part, new, _held(model, part.owner))


def with_anisotropy(model: Model, variable: int) -> Model:
    """One ellipse for all of the variable's Matérn terms."""
    owner = f"ellipse {variable}"
    parts = [
        p._replace(ellipse_owner=owner) if (p.variable, p.role) == (variable, Role.MATERN) else p
        for p in model.parts
    ]
    return with_each(model._replace(parts=tuple(parts)), [owner], dict.fromkeys(ELLIPSE, 0.0))


def with_smoothness(model: Model, parts: list[Part], nu: float) -> Model:
    """Below one it is free to move."""
    for part in parts:
        own = model.of(part.owner)
        # A smoother field needs a shorter lengthscale to change as fast.
        length = own["lengthscale"] - 0.6 * (np.log(nu) - own.get("nu", 0.0))
        model = with_each(
            with_each(model, [part.owner], {"lengthscale": length}), [part.owner], {"nu": np.log(nu)}, nu < 1
        )
    return model


def with_features(model: Model, variable: int, names: Iterable[str], start: float) -> Model:
    """With each of the variable's standard deviations following powers of these features."""
    roles = (Role.MATERN, Role.ROTATIONAL, Role.DIVERGENT)
    owners = [part.owner for part in parts_of(model, variable, *roles)]
    owners += [ErrorOf(variable)] * ((ErrorOf(variable), "sigma") in model.values)
    return with_each(model, owners, dict.fromkeys(names, start))


def with_columns(model: Model, variable: int, *names: str) -> Model:
    columns = dict.fromkeys([*model.columns, *((variable, name) for name in names)])
    return model._replace(columns=tuple(sorted(columns, key=lambda column: column[0])))


def with_lapse_term(model: Model, variable: int, ranges: Ranges) -> Model:
    longest = parts_of(model, variable, Role.MATERN)[0]
    own = model.of(longest.owner)
    start = {name: own[name] for name in ("lengthscale", "timescale") if name in own}
    model = with_part(model, longest._replace(role=Role.LAPSE, ellipse_owner=None), start | {"sigma": 0.0})
    key = model.parts[-1].owner, "sigma"
    return model.with_values({key: ranges(model, key).centre})


def with_ensemble(model: Model, source: tuple[int, Kernel], ranges: Ranges) -> Model:
    first = parts_of(model, None, Role.MATERN, Role.ROTATIONAL)[0]
    length = min(
        model.values[first.owner, "lengthscale"] + np.log(3), ranges(model, (None, "lengthscale")).upper
    )
    halved = {
        key: value - np.log(2)
        for key, value in model.values.items()
        if key[1] == "sigma" and not isinstance(key[0], ErrorOf)
    }
    part = Part(None, Role.ENSEMBLE, first.variable, *source)
    model = with_part(model.with_values(halved), part, {"lengthscale": length, "sigma": 0.0})
    key = model.parts[-1].owner, "sigma"
    return model.with_values({key: ranges(model, key).centre - 0.2})


def with_wind(model: Model, sources: Sources) -> Model:
    """With a rotational and a divergent part in place of the two components' own terms."""
    assert sources.wind is not None and sources.components is not None
    u, v, _ = sources.components
    old = parts_of(model, u, Role.MATERN) + parts_of(model, v, Role.MATERN)
    own, held = model.of(old[0].owner), _held(model, old[0].owner)
    model = model.without({part.owner for part in old})
    for role, source, share in zip((Role.ROTATIONAL, Role.DIVERGENT), sources.wind, (0.9, 0.4), strict=True):
        start = own | {"sigma": own["sigma"] + np.log(share), "lengthscale": own["lengthscale"] + 0.3}
        model = with_part(model, Part(None, role, u, source, Kernel(np.nan)), start, held)
    return model.with_values({("wind", "geostrophy"): -np.inf}, free=False)


def with_geostrophy(model: Model, height: int) -> Model:
    owners = [part.owner for part in parts_of(model, height, Role.MATERN)]
    smaller = {(owner, "sigma"): model.values[owner, "sigma"] - 0.5 for owner in owners}
    return model.with_values(smaller | {("wind", "geostrophy"): np.log(0.8)})
