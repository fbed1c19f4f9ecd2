"""A lead as the framework sees it: Σ(E) on a few of the device's orbitals."""

import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ...checks import progress
from ..numerics.arrays import Array, dagger
from .cache import remembered
from .channel import Channel
from .demand import Demand
from .grids import SHARPEST
from .periodic import PeriodicChannel
from .realisation import Realisation, added, sigma_of
from .symmetry import common_blocks

# Couplings below this share of the largest are rounding.
_NEGLIGIBLE = 1e-13
# A channel counts as open if its Γ exceeds this share of Σ.
_OPEN = 1e-9


@dataclass(frozen=True)
class Part:
    """The term contact† σ((E − center)/scale) contact of Σ, with `contact` of shape (rank, s)."""

    channel: Channel
    center: float
    scale: float
    contact: Array

    @property
    def edges(self) -> Array:
        """The energies of the singularities that lie on the real axis, or nearly."""
        points = self.channel.singularities(1e-8)
        return self.center + self.scale * points.real[points.imag > -SHARPEST]

    def realise(self, accuracy: float, demand: Demand) -> Realisation:
        """The channel's realisation, on the device's orbitals and in its unit of energy."""
        with progress.task("fitting a lead"):
            own = self.channel.realise(accuracy, demand, self.center, self.scale)
        onto = linalg.block_diag(dagger(self.contact), np.sqrt(self.scale) * np.eye(own.extra))
        s = self.contact.shape[1]
        hamiltonian = onto @ own.hamiltonian @ dagger(onto)
        hamiltonian[s:, s:] += self.center * np.eye(own.extra)
        return Realisation(hamiltonian, onto @ own.coupling, s, own.error)


class Band(ABC):
    """A retarded self-energy.

    Attributes
    ----------
    size : N, the number of the device's orbitals
    orbitals : the s of them on which Σ acts, ascending
    periodic : (cell, hopping, contact) of a periodic lead, with `contact` on those s; else None
    """

    kind: ClassVar[str]
    size: int
    orbitals: Array
    periodic: tuple[Array, Array, Array] | None = None

    @abstractmethod
    def self_energy(self, energies: Array) -> Array:
        """Σ at real energies, of shape (energies, s, s)."""

    @abstractmethod
    def _content(self) -> dict[str, Array]:
        """The arrays that define Σ: the arguments of the class that `kind` names."""

    @abstractmethod
    def _terms(self, accuracy: float, demand: Demand) -> list[Realisation]:
        """Realisations whose self-energies add up to Σ."""

    @property
    def edges(self) -> Array:
        """Ascending energies at which Σ has an edge, or a feature nearly as sharp."""
        return np.empty(0)

    def off_axis(self, energies: Array) -> Array:
        """Σ above the real axis, to a percent at least, of shape (energies, s, s)."""
        return self.realise(0.01, 0.0).self_energy(energies)

    def channels(self, energy: float) -> int:
        """The number of open channels."""
        sigma = self.self_energy(np.array([energy], float))[0]
        rates = np.linalg.eigvalsh(1j * (sigma - dagger(sigma)))
        return int((rates > _OPEN * np.abs(sigma).max(initial=0)).sum())

    def stored(self) -> dict[str, Any]:
        """Text and plain arrays, from which the lead can be restored."""
        return {
            "kind": self.kind,
            "size": np.array(self.size),
            "orbitals": self.orbitals,
            **self._content(),
        }

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, so that using a lead does not change its fingerprint."""
        return {name: value for name, value in vars(self).items() if name != "_key"}

    @functools.cached_property
    def _key(self) -> bytes:
        return digest(self.kind, *self._content().values())

    def realise(
        self,
        accuracy: float,
        duration: float = math.inf,
        window: tuple[float, float] | None = None,
        fermi: Sequence[tuple[float, float]] | None = None,
    ) -> Realisation:
        """Extra orbitals with a wide-band loss that stand for the lead. The arrays are read-only.

        Parameters
        ----------
        accuracy : the error allowed in Σ, relative to its size in the band
        duration : the longest time of the run
        window : the energies, in the lead's own frame, outside which Σ need only be passive
        fermi : each (μ, β) of the initial state; by default it may be any
        """
        low, high = window or (-math.inf, math.inf)
        poles = None if fermi is None else tuple(complex(mu, np.pi / beta) for mu, beta in fermi)
        demand = Demand(1 / duration if duration else math.inf, (float(low), float(high)), poles)
        return remembered(
            (self._key, accuracy, demand),
            lambda: added(self._terms(accuracy, demand), len(self.orbitals)),
        )


class DampedBand(Band):
    """Σ = contact† (E − cell + iΓ/2)⁻¹ contact: finitely many orbitals, which need no fit."""

    kind = "damped"

    def __init__(
        self, size: int, orbitals: Array, cell: Array, gamma: Array, contact: Array
    ) -> None:
        self.size, self.orbitals = size, orbitals
        self.cell, self.gamma, self.contact = cell, gamma, contact

    def self_energy(self, energies: Array) -> Array:
        return _finite_self_energy(self.cell - 0.5j * self.gamma, self.contact, energies)

    def _content(self) -> dict[str, Array]:
        return {"cell": self.cell, "gamma": self.gamma, "contact": self.contact}

    def _terms(self, accuracy: float, demand: Demand) -> list[Realisation]:
        rates, vectors = np.linalg.eigh(self.gamma)
        kept = rates > _NEGLIGIBLE * rates.max(initial=0)
        return [_finite(self.cell, vectors[:, kept] * np.sqrt(rates[kept]), self.contact)]


class PeriodicBand(Band):
    """Cells counted outwards, with H[k + 1, k] = hopping and H[first cell, device] = contact."""

    kind = "periodic"
    periodic: tuple[Array, Array, Array]

    def __init__(
        self, size: int, orbitals: Array, cell: Array, hopping: Array, contact: Array
    ) -> None:
        self.size, self.orbitals, self.periodic = size, orbitals, (cell, hopping, contact)

    def _content(self) -> dict[str, Array]:
        return dict(zip(("cell", "hopping", "contact"), self.periodic, strict=True))

    @property
    def _split(self) -> tuple[list[Part], list[tuple[Array, Array]]]:
        return remembered((self._key, "split"), lambda: _split(*self.periodic))

    @property
    def edges(self) -> Array:
        each = [part.edges for part in self._split[0]]
        return np.unique(np.concatenate([np.empty(0), *each]))

    def channels(self, energy: float) -> int:
        return sum(
            _periodic(p).open_channels((energy - p.center) / p.scale) for p in self._split[0]
        )

    def self_energy(self, energies: Array) -> Array:
        return self._summed(PeriodicChannel.sigma, np.asarray(energies, float))

    def off_axis(self, energies: Array) -> Array:
        return self._summed(lambda channel, z: sigma_of(channel.reflection(z)), energies)

    def _summed(
        self, evaluate: Callable[[PeriodicChannel, Array], Array], energies: Array
    ) -> Array:
        total = self._without_hopping(energies)
        for part, sigma in self._each_part(evaluate, energies):
            total += dagger(part.contact) @ sigma @ part.contact
        return total

    def reflections(self, energies: Array) -> tuple[Array, Array, Array]:
        """Σ = Σ₀ + i C† (R + 1)(R − 1)⁻¹ C, as Σ₀ (n, s, s), C (r, s) and R (n, r, r).

        Unlike Σ, these stay bounded on a surface state.
        """
        found = list(self._each_part(PeriodicChannel.on_axis, energies))
        contact = np.vstack([np.zeros((0, len(self.orbitals))), *(p.contact for p, _ in found)])
        reflection, at = np.zeros((len(energies), len(contact), len(contact)), complex), 0
        for part, own in found:
            block = slice(at, at := at + len(part.contact))
            reflection[:, block, block] = own
        return self._without_hopping(energies), contact, reflection

    def _each_part(
        self, evaluate: Callable[[PeriodicChannel, Array], Array], energies: Array
    ) -> Iterator[tuple[Part, Array]]:
        """Parts that share a channel are evaluated at once."""
        parts, energies = self._split[0], np.asarray(energies)
        for channel in {id(p.channel): _periodic(p) for p in parts if len(p.contact)}.values():
            alike = [p for p in parts if p.channel is channel]
            values = evaluate(
                channel, np.concatenate([(energies - p.center) / p.scale for p in alike])
            )
            yield from zip(alike, np.split(values, len(alike)), strict=True)

    def _without_hopping(self, energies: Array) -> Array:
        total = np.zeros((len(energies), len(self.orbitals), len(self.orbitals)), complex)
        return sum((_finite_self_energy(*block, energies) for block in self._split[1]), total)

    def _terms(self, accuracy: float, demand: Demand) -> list[Realisation]:
        parts, finite = self._split
        return [part.realise(accuracy, demand) for part in parts if len(part.contact)] + [
            _finite(cell, cell[:, :0], contact) for cell, contact in finite
        ]


def _periodic(part: Part) -> PeriodicChannel:
    assert isinstance(part.channel, PeriodicChannel)
    return part.channel


def _split(
    cell: Array, hopping: Array, contact: Array
) -> tuple[list[Part], list[tuple[Array, Array]]]:
    """The independent channels, and the (cell, contact) of blocks that have no hopping."""
    u, singular, _ = np.linalg.svd(contact, full_matrices=False)
    touched = u[:, singular > _NEGLIGIBLE * singular.max(initial=0)]
    middle = cell.diagonal().real.mean()
    cell = cell - middle * np.eye(len(cell))
    parts, finite = [], []
    for basis in common_blocks([cell, hopping, touched @ dagger(touched)]):
        own, hop = dagger(basis) @ cell @ basis, dagger(basis) @ hopping @ basis
        shares, ports = np.linalg.eigh(dagger(basis) @ touched @ dagger(touched) @ basis)
        ports, one = ports[:, shares > 0.5], np.eye(len(own))
        strength = float(np.linalg.norm(hop, 2))
        if strength <= _NEGLIGIBLE * max(np.abs(hopping).max(), np.abs(cell).max()):
            if ports.size:
                finite.append((own + middle * one, dagger(basis) @ contact))
            continue
        center = own.diagonal().real.mean()
        own = (own + dagger(own)) / 2 - center * one
        scale = max(strength, float(np.linalg.norm(own, 2)) / 2)
        reach = dagger(basis @ ports) @ contact / np.sqrt(strength)
        if len(own) == 1:  # the phase of a chain's hopping is a gauge, so all chains are one
            hop = np.abs(hop)
        arrays = own / scale, hop / scale, ports * np.sqrt(strength / scale)
        key = digest("channel", *(np.round(each + 0j, 14) + 0 for each in arrays))
        channel = remembered(key, functools.partial(PeriodicChannel, *arrays))
        parts.append(Part(channel, middle + center, scale, reach))
    return parts, finite


def constant_term(shift: Array) -> Realisation:
    """A Hermitian Σ that does not depend on energy."""
    return Realisation(shift, shift[:, :0], len(shift))


def _finite(cell: Array, coupling: Array, contact: Array) -> Realisation:
    """Orbitals with the Hamiltonian `cell` and the loss `coupling`, as they are."""
    s = contact.shape[1]
    hamiltonian = np.block([[np.zeros((s, s)), dagger(contact)], [contact, cell]])
    return Realisation.diagonalised(hamiltonian, np.pad(coupling, ((s, 0), (0, 0))), s)


def _finite_self_energy(cell: Array, contact: Array, energies: Array) -> Array:
    """contact† (E − cell)⁻¹ contact. An energy right on an undamped level is moved off it."""
    levels, energies = np.linalg.eigvals(cell), np.asarray(energies)
    nearest = 1e-8 * (np.abs(contact).max(initial=0) or 1)
    on_level = np.abs(energies[:, None] - levels).min(1, initial=np.inf) < nearest / 2
    z = energies + 1j * nearest * on_level
    return dagger(contact) @ np.linalg.solve(
        z[:, None, None] * np.eye(len(cell)) - cell, contact[None]
    )


def digest(kind: str, *arrays: Array) -> bytes:
    """A key for the content of arrays."""
    hashed = hashlib.blake2b(kind.encode())
    for array in arrays:
        hashed.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return hashed.digest()
