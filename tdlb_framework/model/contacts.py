"""How a lead meets the device: by a constant Γ, or by a self-energy that changes with energy."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks.inputs import hermitian_matrix, rounding_of
from ..checks.matrices import Matrix, support
from ..engine.leads.band import Band
from ..engine.numerics.arrays import EPS, Array
from .lead import Lead, band_of

OpenRange = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class FrozenLead:
    """A lead with a band, taken at one energy. A junction accepts it in place of a Γ.

    Attributes
    ----------
    shift : (Σ + Σ†)/2, which the junction adds to its H; None if it is left out
    energy : where Σ was taken; None if a saved junction does not say
    find_exact : gives `exact`, its Σ(E), if that is known at other energies
    find_band : gives `band`, the energies around `energy` at which a channel is open
    """

    gamma: Matrix
    shift: Matrix | None = None
    energy: float | None = None
    find_exact: Callable[[], Band | None] | None = None
    find_band: Callable[[], OpenRange] | OpenRange = None

    @functools.cached_property
    def exact(self) -> Band | None:
        return self.find_exact() if self.find_exact else None

    @functools.cached_property
    def band(self) -> OpenRange:
        return self.find_band() if callable(self.find_band) else self.find_band

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:  # a Kwant lead may hold any function, which plain pickle would refuse
            exact = cloudpickle.dumps(self.find_exact)
        except Exception:
            exact = cloudpickle.dumps(None)
        return _unpickled, (self.gamma, self.shift, self.energy, exact, self.band)


def _unpickled(gamma: Any, shift: Any, energy: Any, exact: bytes, band: Any) -> FrozenLead:
    import cloudpickle

    return FrozenLead(gamma, shift, energy, cloudpickle.loads(exact), band)


@dataclass(frozen=True, eq=False)
class WideBand:
    """Γ = W W†, with W of shape (orbitals, rank) on the `orbitals` that the lead touches."""

    gamma: Matrix
    orbitals: Array
    coupling: Array
    frozen: FrozenLead | None = None

    @property
    def shift(self) -> Matrix | None:
        return self.frozen and self.frozen.shift

    @property
    def given(self) -> Any:
        """What a junction takes in order to have this contact again."""
        return self.frozen or self.gamma


@dataclass(frozen=True, eq=False)
class FiniteBand:
    """A lead whose self-energy changes with energy."""

    given: Lead
    shift = frozen = None

    @property
    def band(self) -> Band:
        return band_of(self.given)

    @property
    def orbitals(self) -> Array:
        return self.band.orbitals


Contact = WideBand | FiniteBand


def attach(given: Any, name: str, size: int) -> Contact:
    """The contact of one entry of a junction's `gamma`, checked."""
    if isinstance(given, Lead):
        if (theirs := band_of(given).size) != size:
            raise ValueError(
                f"lead {name!r} is made for a device of {theirs} orbitals, but the Hamiltonian "
                f"has shape {(size, size)}"
            )
        return FiniteBand(given)
    what, frozen = f"gamma of lead {name!r}", given if isinstance(given, FrozenLead) else None
    gamma = hermitian_matrix(frozen.gamma if frozen else given, what, size, keep_sparse=True)
    orbitals, block = support(gamma)
    values = block.diagonal().real
    if np.count_nonzero(block) == np.count_nonzero(values):
        vectors, noise, allowed = np.eye(len(orbitals)), 0.0, 1e-10 * values.max(initial=0)
    else:
        values, vectors = np.linalg.eigh(block)
        # Rounding moves the zero eigenvalues of a Γ of low rank both ways, by like amounts.
        noise = max(4 * EPS * np.abs(values).max(), -4 * values.min())
        allowed = np.sqrt(len(orbitals)) * rounding_of(block, np.abs(values).max())
    if len(values) and values.min() < -allowed:
        raise ValueError(
            f"{what} is not positive semi-definite: it has the negative eigenvalue "
            f"{values.min():.6g}"
        )
    kept = values > noise
    coupling = (vectors[:, kept] * np.sqrt(values[kept])).astype(complex)
    return WideBand(gamma, orbitals, coupling, frozen)
