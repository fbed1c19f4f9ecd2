"""A Kwant system's attached leads as a junction takes them: named, and exact or frozen."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...checks.inputs import real_number
from ...checks.matrices import embedded
from ...checks.warnings import warn
from ...engine.numerics.arrays import Array
from ...model.contacts import FrozenLead
from ...model.sites import site_positions
from .bands import open_range
from .importing import import_kwant
from .leads import KwantLead


def exact_leads(leads: Mapping[str, KwantLead], size: int) -> dict[str, Any]:
    if frozen := [name for name, lead in leads.items() if lead.frozen]:
        raise ValueError(
            f"lead {frozen[0]!r} is precalculated, and so known at one energy only; "
            "for leads='exact', pass the system as it was before precalculate()"
        )
    return {name: lead.exact(size) for name, lead in leads.items()}


def frozen_leads(
    leads: Mapping[str, KwantLead], size: int, energy: float | None, shifted: bool, contacted: bool
) -> dict[str, Any]:
    """Each lead at one energy. Unless the device is `contacted` by hand, one must be open."""
    at = 0.0 if energy is None else real_number(energy, "energy")
    result: dict[str, Any] = {}
    limits: dict[Any, tuple[Array, Array]] = {}  # the two ends of a wire are mostly the same lead
    for name, lead in leads.items():
        key: Any = name
        if lead.cell is not None and lead.hopping is not None:
            key = lead.cell.tobytes(), lead.hopping.tobytes()
        width, shift = limits[key] = limits.get(key) or lead.wide_band_limit(at)
        result[name] = FrozenLead(
            embedded(width, lead.orbitals, size),
            embedded(shift, lead.orbitals, size) if shifted else None,
            energy if lead.frozen else at,
            partial(lead.band, size),
            partial(open_range, lead, at) if width.any() else None,
        )
    if not contacted and not any(width.any() for width, _ in limits.values()):
        reason = "it has no open channel there, and nor has any other lead"
        raise next(iter(leads.values())).refusal(at, reason)
    return result


def lead_names(system: Any, names: Sequence[str | None] | None) -> list[str | None]:
    """One name, or None, for each attached lead."""
    count = len(system.leads)
    if names is None:
        if count != 2:
            return [str(number) for number in range(count)]
        first, second = _headings(system)
        return ["R", "L"] if first > 0 > second else ["L", "R"]
    if isinstance(names, str | Mapping | set) or not isinstance(names, Iterable):
        raise TypeError(f'names must be a list such as ["L", "R"], not {names!r:.60}')
    if len(names) != count:
        raise ValueError(
            f"names has {len(names)} entries, but the system has {count} attached leads; "
            "give one name for each"
        )
    given = [name for name in names if name is not None]
    if len(set(given)) < len(given):
        raise ValueError(f"names {list(names)} gives two leads the same name; each needs its own")
    return list(names)


def _headings(system: Any) -> list[float]:
    """How far each of two leads runs towards +x."""
    forgotten = [isinstance(lead, import_kwant().system.PrecalculatedLead) for lead in system.leads]
    headings = [_heading(lead) for lead in system.leads]
    if not any(forgotten) or not hasattr(system, "sites"):
        return headings
    # A precalculated lead no longer knows its direction, so its interface has to tell.
    first, second = (
        site_positions([system.sites[i] for i in each]) for each in system.lead_interfaces
    )
    if first is None or second is None:
        return headings
    if np.array_equal(np.sort(first, axis=0), np.sort(second, axis=0)):
        warn("precalculated leads do not say which is on the left; pass names=", UserWarning)
    side, guesses = np.sign(round(first[:, 0].mean() - second[:, 0].mean(), 9)), []
    for points, sign in ((first, side), (second, -side)):
        along_x, *others = np.ptp(points, axis=0)
        guesses.append(0.0 if along_x > 1e-9 and min(others, default=1) < 1e-9 else sign)
    return np.where(forgotten, guesses, headings).tolist()


def _heading(lead: Any) -> float:
    """The x component of the direction in which a lead runs; 0 if it is unknown."""
    periods = getattr(getattr(lead, "symmetry", None), "periods", None)
    if periods is None:
        return 0.0
    period = np.asarray(periods, dtype=float)[0]
    return round(float(period[0] / np.linalg.norm(period)), 9)
