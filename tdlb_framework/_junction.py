"""A device and its wide-band leads."""

import uuid
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._checks import hermitian_matrix, real_number
from ._limits import require_orbitals
from ._registry import registry
from ._schur import schur
from .engine.modes import Device

# Negative eigenvalues of Γ below this share of its largest one are taken for rounding.
_POSITIVE_TO = 1e-10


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

    Attributes
    ----------
    hamiltonian, gamma, positions, spin_degeneracy
        As given, read-only.
    leads : tuple of str
        The lead names, in order.
    sites : tuple or None
        For a junction made by `from_kwant`, the Kwant site of each orbital.
    """

    hamiltonian: NDArray[np.complex128]
    gamma: Mapping[str, NDArray[np.complex128]]
    positions: NDArray[np.float64] | None
    spin_degeneracy: float
    leads: tuple[str, ...]
    sites: tuple[Any, ...] | None
    # For each Kwant lead, the range of energies over which it has an open channel.
    _bands: Mapping[str, tuple[float, float]]
    # What the adapter keeps in order to return to the exact leads. It is not pickled.
    _source: Any
    _device: Device
    _token: str

    def __init__(
        self,
        hamiltonian: ArrayLike,
        gamma: Mapping[str, ArrayLike],
        positions: ArrayLike | None = None,
        spin_degeneracy: float = 2,
    ) -> None:
        matrix = hermitian_matrix(hamiltonian, "the Hamiltonian")
        if not isinstance(gamma, Mapping):
            raise TypeError('gamma must map lead names to matrices, as in {"L": ..., "R": ...}')
        if not gamma:
            raise ValueError("gamma is empty; a junction needs at least one lead")
        require_orbitals(len(matrix), len(gamma))
        widths = {}
        for name, width in gamma.items():
            if not isinstance(name, str):
                raise TypeError(f"a lead's name must be text, not {name!r}")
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
            sites=None,
            _bands={},
            _source=None,
            _device=Device(matrix, [_coupling(widths[name], name) for name in widths], schur),
            _token=uuid.uuid4().hex,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Junction is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Junction is immutable; {name} cannot be deleted")

    def __repr__(self) -> str:
        return f"<Junction of {len(self.hamiltonian)} orbitals, leads {', '.join(self.leads)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self.hamiltonian, dict(self.gamma), self.positions, self.spin_degeneracy)
        return _restore, (self._token, arguments, self.sites, self._bands)


def annotate(
    junction: Junction,
    sites: Sequence[Any] | None = None,
    bands: Mapping[str, tuple[float, float]] | None = None,
    source: Any = None,
) -> Junction:
    """For adapters: record where a junction that they have just made came from."""
    sites = None if sites is None else tuple(sites)
    vars(junction).update(sites=sites, _bands=dict(bands or {}), _source=source)
    return junction


def geometry(name: str, /, **arguments: Any) -> Junction:
    """Build a junction with the geometry plugin of that name."""
    junction = registry().find("geometry", name)(**arguments)
    if not isinstance(junction, Junction):
        raise TypeError(f"geometry {name!r} returned {junction!r:.60}, not a tdlb.Junction")
    return junction


# The junctions last unpickled here. A worker that is sent one again keeps its modes.
_restored: dict[str, Junction] = {}


def _restore(token: str, arguments: tuple[Any, ...], sites: Any, bands: Any) -> Junction:
    junction = _restored.pop(token, None)
    if junction is None:
        junction = annotate(Junction(*arguments), sites, bands)
        vars(junction)["_token"] = token
    _restored[token] = junction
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
