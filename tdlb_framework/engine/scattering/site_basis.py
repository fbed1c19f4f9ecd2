"""W† G^r(E) W by elimination in the site basis, which keeps the digits of tiny entries."""

import contextlib
from typing import Any

import numpy as np

from ..device.modes import Device
from ..numerics.arrays import EPS, Array, blocks, dagger

# Orbitals up to which a stack of dense solves beats the overhead of sparse ones.
_DENSE = 48


def site_amplitudes(device: Device, energies: Array) -> tuple[Array, Array]:
    """The amplitudes and a bound on the error of each, as (energies, channels, channels).

    With X = G W and Y = W† G, the error is Y times the residual of X, and the bound is
    |Y| (|residual| + ε |E − H_eff| |X|). It is infinite where the solve fails.
    """
    coupling = np.hstack(device.couplings)
    size, channels = coupling.shape
    values = np.zeros((len(energies), channels, channels), complex)
    bounds = np.full(values.shape, 1e100)
    if not len(energies):
        return values, bounds
    effective: Any = device.hamiltonian - 0.5j * coupling @ dagger(coupling)
    if size > _DENSE:
        from scipy import sparse

        effective = sparse.csc_array(effective)
    sizes = abs(effective)

    def fill(part: slice) -> None:
        energy = energies[part, None, None]
        right, left = _solve(effective, energies[part], coupling)
        if size > _DENSE:
            applied, largest = effective @ right[0], sizes @ np.abs(right[0])
        else:
            applied, largest = effective @ right, sizes @ np.abs(right)
        residual = np.abs(coupling - energy * right + applied)
        residual += 2 * EPS * (largest + np.abs(energy * right))
        values[part], bounds[part] = dagger(coupling) @ right, np.abs(dagger(left)) @ residual

    with np.errstate(all="ignore"):
        for part in blocks(len(energies), size**2, 2**16 if size <= _DENSE else 1):
            try:
                fill(part)
            except (np.linalg.LinAlgError, RuntimeError):  # a dark mode lies at one of the energies
                for k in range(part.start, part.stop):
                    with contextlib.suppress(np.linalg.LinAlgError, RuntimeError):
                        fill(slice(k, k + 1))
    return values, np.fmin(bounds, 1e100)


def _solve(effective: Any, energies: Array, coupling: Array) -> tuple[Array, Array]:
    """G W and G† W, as (energies, N, channels). A sparse H_eff takes one energy."""
    if isinstance(effective, np.ndarray):
        matrices = energies[:, None, None] * np.eye(len(coupling)) - effective
        return np.linalg.solve(matrices, coupling), np.linalg.solve(dagger(matrices), coupling)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    factors = splu(energies[0] * sparse.identity(len(coupling), format="csc") - effective)
    coupling = coupling.astype(complex)
    return factors.solve(coupling)[None], factors.solve(coupling, "H")[None]
