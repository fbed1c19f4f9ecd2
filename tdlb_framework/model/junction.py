"""A device and its wide-band leads."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks.inputs import hermitian_matrix, real_number
from ..checks.limits import require_orbitals
from ..engine.device.modes import Device
from ..hooks.registry import registry

# Negative eigenvalues of Γ below this share of its largest one are taken for rounding.
_POSITIVE_TO = 1e-10


@dataclass(frozen=True, eq=False)
class FrozenLead:
    """A lead with a band, taken at one energy. A junction accepts it in place of a Γ."""

    gamma: Any
    band: tuple[float, float] | None  # the energies at which it has an open channel
    exact: Any = None  # the adapter's way back to Σ(E). It is not pickled.


@dataclass(frozen=True, eq=False)
class Parts:
    """What the framework itself needs of a junction."""

    device: Device
    frozen: Mapping[str, FrozenLead]


class Junction:
    """A device Hamiltonian H with one level-width matrix Γ for each lead.

    A junction is immutable. It is diagonalised once, on first use, however many
    simulations share it.

    Parameters
    ----------
    hamiltonian : (N, N) Hermitian matrix, dense or SciPy-sparse
    gamma : mapping from lead names to (N, N) positive semi-definite matrices
    positions : (N, d) array, optional
        Where each orbital is.
    spin_degeneracy : number
        The factor on currents and densities: 2, or 1 when H holds the spin.
    sites : sequence, optional
        The Kwant site of each orbital.

    Attributes
    ----------
    hamiltonian, gamma, positions, spin_degeneracy, sites
        As given, read-only.
    leads : tuple of str
        The lead names, in order.
    """

    hamiltonian: NDArray[np.complex128]
    gamma: Mapping[str, NDArray[np.complex128]]
    positions: NDArray[np.float64] | None
    spin_degeneracy: float
    leads: tuple[str, ...]
    sites: tuple[Any, ...] | None
    _parts: Parts
    _token: str

    def __init__(
        self,
        hamiltonian: ArrayLike,
        gamma: Mapping[str, Any],
        positions: ArrayLike | None = None,
        spin_degeneracy: float = 2,
        *,
        sites: Sequence[Any] | None = None,
    ) -> None:
        matrix = hermitian_matrix(hamiltonian, "the Hamiltonian")
        if not isinstance(gamma, Mapping):
            raise TypeError('gamma must map lead names to matrices, as in {"L": ..., "R": ...}')
        if not gamma:
            raise ValueError("gamma is empty; a junction needs at least one lead")
        require_orbitals(len(matrix), len(gamma))
        frozen = {name: lead for name, lead in gamma.items() if isinstance(lead, FrozenLead)}
        widths = {}
        for name, width in gamma.items():
            if not isinstance(name, str):
                raise TypeError(f"a lead's name must be text, not {name!r}")
            width = width.gamma if name in frozen else width
            widths[str(name)] = hermitian_matrix(width, f"gamma of lead {name!r}", len(matrix))
        spin = real_number(spin_degeneracy, "spin_degeneracy")
        if spin <= 0:
            raise ValueError(f"spin_degeneracy is {spin_degeneracy}; it must be positive")
        vars(self).update(
            hamiltonian=matrix,
            gamma=MappingProxyType(widths),
            positions=_positions(positions, len(matrix)),
            spin_degeneracy=int(spin) if spin.is_integer() else spin,
            leads=tuple(widths),
            sites=None if sites is None else tuple(sites),
            _parts=Parts(
                Device(matrix, [_coupling(widths[name], name) for name in widths]), frozen
            ),
            _token=uuid.uuid4().hex,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Junction is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Junction is immutable; {name} cannot be deleted")

    def __repr__(self) -> str:
        return f"<Junction of {len(self.hamiltonian)} orbitals, leads {', '.join(self.leads)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        frozen = {name: FrozenLead(a.gamma, a.band) for name, a in self._parts.frozen.items()}
        arguments = (
            self.hamiltonian,
            {**self.gamma, **frozen},
            self.positions,
            self.spin_degeneracy,
        )
        return _restore, (self._token, arguments, self.sites)


def parts(junction: Junction) -> Parts:
    return junction._parts


def require_junction(junction: Any) -> Junction:
    if not isinstance(junction, Junction):
        raise TypeError(
            f"the first argument must be a tdlb.Junction, not {junction!r:.60}; "
            "convert a Kwant system with tdlb.from_kwant"
        )
    return junction


def geometry(name: str, /, **arguments: Any) -> Junction:
    """Build a junction with the geometry plugin of that name."""
    junction = registry().find("geometry", name)(**arguments)
    if not isinstance(junction, Junction):
        raise TypeError(f"geometry {name!r} returned {junction!r:.60}, not a tdlb.Junction")
    return junction


# The junctions last unpickled here. A worker that is sent one again keeps its modes.
_restored: dict[str, Junction] = {}


def _restore(token: str, arguments: tuple[Any, ...], sites: Any) -> Junction:
    known: Junction | None = _restored.pop(token, None)
    junction = _restored[token] = known or Junction(*arguments, sites=sites)
    for stale in list(_restored)[:-4]:
        _restored.pop(stale, None)
    return junction


def _positions(positions: ArrayLike | None, size: int) -> NDArray[np.float64] | None:
    if positions is None:
        return None
    array = np.array(positions, dtype=float)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or len(array) != size:
        raise ValueError(
            f"positions has shape {np.shape(positions)}; it needs one row for each of the "
            f"{size} orbitals"
        )
    if not np.isfinite(array).all():
        raise ValueError("positions contain NaN or infinity")
    array.flags.writeable = False
    return array


def _coupling(width: NDArray[np.complex128], name: str) -> NDArray[np.complex128]:
    """W of shape (N, rank) with Γ = W W†."""
    support = np.flatnonzero(width.any(axis=0))
    block = width[np.ix_(support, support)]
    values = block.diagonal().real
    if np.count_nonzero(block) == np.count_nonzero(values):
        vectors, noise = np.eye(len(support)), 0.0
    else:
        values, vectors = np.linalg.eigh(block)
        noise = 4 * np.finfo(float).eps * np.abs(values).max()
    if len(values) and values.min() < -_POSITIVE_TO * np.abs(values).max():
        raise ValueError(
            f"gamma of lead {name!r} is not positive semi-definite: "
            f"it has the negative eigenvalue {values.min():.6g}"
        )
    kept = values > noise
    coupling = np.zeros((len(width), kept.sum()), complex)
    coupling[support] = vectors[:, kept] * np.sqrt(values[kept])
    return coupling
