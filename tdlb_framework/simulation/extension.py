"""Writes any junction with wide-band losses only: a lead with a band becomes extra orbitals.

The result is as sparse as the junction, and the user's orbitals come first in it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks.matrices import Matrix, embedded, entries, from_entries, support
from ..checks.memo import recent
from ..engine.leads.band import Band
from ..engine.numerics.arrays import Array, dagger
from ..model.contacts import Contact, FiniteBand
from ..model.junction import Junction, parts
from ..model.lead import Lead, band_of
from .nambu import by_charge, is_superconducting

_KEPT = 4  # extensions of one junction, each with its modes
FINEST_FIT = 1e-10  # the least error that is asked of a lead's fit


@dataclass(frozen=True)
class Fit:
    """What the leads' extra orbitals must reproduce; `Band.realise` says how."""

    accuracy: float
    duration: float = math.inf
    fillings: tuple[tuple[float, float], ...] = ()  # each (μ, β) of the initial state
    window: tuple[float, float] | None = None


@dataclass(frozen=True)
class Terminal:
    """One wide-band reservoir: a lead, or its electrons or its holes alone.

    Attributes
    ----------
    lead : its place in `junction.leads`
    charge : the factor on that lead's bias; 0 for a superconductor, whose bias is a phase
    orbitals, coupling : W, of shape (orbitals, rank)
    share : the lead's own part Δ of H: its level shift, or all that involves its `extra` orbitals
    """

    lead: int
    charge: int
    orbitals: Array
    coupling: Array
    share: Matrix | None
    extra: Array


@dataclass(frozen=True, eq=False)
class Extended:
    """H over the user's orbitals and the extra ones, and the relative `error` of the leads."""

    hamiltonian: Matrix
    terminals: list[Terminal]
    error: float
    memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.hamiltonian.shape[0]


def is_banded(junction: Junction) -> bool:
    return FiniteBand in map(type, parts(junction).contacts.values())


def extended(junction: Junction, fit: Fit | None, biased: tuple[bool, ...] = ()) -> Extended:
    """The junction with its leads fitted so. `biased` says which superconductors are."""
    kept = parts(junction).memo.setdefault("extended", {})
    return recent(kept, (fit, biased), lambda: _extend(junction, fit, biased), _KEPT)


def padded(matrix: Matrix, size: int) -> Matrix:
    """A matrix on the user's orbitals, as one on the extra ones too."""
    return matrix if matrix.shape[0] == size else from_entries(*entries(matrix), (size, size))


def _extend(junction: Junction, fit: Fit | None, biased: tuple[bool, ...]) -> Extended:
    own, found = parts(junction).own, []
    size, error = own.shape[0], 0.0
    for lead, (name, contact) in enumerate(parts(junction).contacts.items()):
        turning = bool(biased) and biased[lead]
        for charge, orbitals, block, coupling, misfit in _pieces(junction, contact, fit, turning):
            extra = size + np.arange(len(coupling) - len(orbitals))
            if turning and coupling[: len(orbitals)].any():
                raise NotImplementedError(
                    f"a bias on lead {name!r} is not supported, because its Γ mixes electrons with "
                    "holes at all energies; give it as a periodic lead, or use leads='exact'"
                )
            found.append((lead, charge, np.append(orbitals, extra), coupling, block, extra))
            size, error = size + len(extra), max(error, misfit)
    terminals = [
        Terminal(lead, charge, at, w, None if block is None else embedded(block, at, size), extra)
        for lead, charge, at, w, block, extra in found
    ]
    shares = [each.share for each in terminals if each.share is not None]
    return Extended(sum(shares, padded(own, size)), terminals, error)


def _pieces(
    junction: Junction, contact: Contact, fit: Fit | None, turning: bool
) -> Iterator[tuple[int, Array, Array | None, Array, float]]:
    """For each terminal of a lead: its charge, the device's orbitals, Δ, W and the fit's error."""
    mixing = is_superconducting(junction, contact)
    for charge, part in [(0, contact)] if mixing else by_charge(junction, contact):
        if isinstance(part, FiniteBand):
            assert fit is not None
            yield charge, part.orbitals, *_realised(part.band, fit, turning)
        elif part.shift is None:
            yield charge, part.orbitals, None, part.coupling, 0.0
        else:
            touched, shift = support(part.shift)
            orbitals = np.union1d(touched, part.orbitals)
            coupling = np.zeros((len(orbitals), part.coupling.shape[1]), complex)
            coupling[orbitals.searchsorted(part.orbitals)] = part.coupling
            block = embedded(shift, orbitals.searchsorted(touched), len(orbitals))
            yield charge, orbitals, block, coupling, 0.0


def _realised(band: Band, fit: Fit, whole_cell: bool) -> tuple[Array, Array, float]:
    """Δ and W over the band's orbitals and the extra ones, and their error.

    A fit leaves a trace of loss on the device. With `whole_cell` the lead's first cell is kept as
    it is and takes that trace, so that a phase on the contact need not act on W.
    """
    if not whole_cell or band.periodic is None:
        made = band.realise(fit.accuracy, fit.duration, fit.window, _coarse(fit.fillings, band))
        return made.hamiltonian, made.coupling, made.error
    cell, hopping, contact = band.periodic
    rest = band_of(Lead.periodic(cell, hopping, hopping))
    outer, outer_coupling, error = _realised(rest, fit, False)
    first, size = len(band.orbitals), len(band.orbitals) + len(cell)
    places = np.append(first + rest.orbitals, size + np.arange(len(outer) - len(rest.orbitals)))
    size += len(outer) - len(rest.orbitals)
    share, coupling = (
        np.zeros((size, size), complex),
        np.zeros((size, outer_coupling.shape[1]), complex),
    )
    inside = slice(first, first + len(cell))
    share[inside, inside], share[inside, :first], share[:first, inside] = (
        cell,
        contact,
        dagger(contact),
    )
    share[np.ix_(places, places)] += outer
    coupling[places] = outer_coupling
    return share, coupling, error


def _coarse(
    fillings: Sequence[tuple[float, float]], band: Band
) -> list[tuple[float, float]] | None:
    """The fillings, rounded so that a sweep needs few fits.

    They matter to a fit only by how near the Fermi function's poles come to each band edge.
    """
    if not len(band.edges):
        return None
    rounded = set()
    for mu, beta in fillings:
        distance = float(np.abs(band.edges - complex(mu, np.pi / beta)).min())
        if not distance:
            return None
        step = 2.0 ** math.floor(math.log2(distance / 2))
        rounded.add((step * round(mu / step), 2.0 ** np.ceil(np.log2(beta))))
    return sorted(rounded) or None
