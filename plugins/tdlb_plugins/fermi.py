"""Expansions f(x) ≈ 1/2 − Σ_l η_l [1/(x + iζ_l) + 1/(x − iζ_l)] of the Fermi function."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

import tdlb_framework as tdlb

Poles = tuple[NDArray[np.float64], NDArray[np.float64]]


def matsubara(n: int) -> Poles:
    """The first n poles of the Fermi function itself."""
    return np.pi * (2 * np.arange(n) + 1.0), np.ones(n)


@lru_cache(maxsize=16)
def pade(n: int) -> Poles:
    """The n poles of the continued fraction of tanh, cut after 2n terms.

    The inverse poles are the positive eigenvalues of its tridiagonal matrix. The first
    component of each eigenvector, and so the residue, follows from the same recurrence.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    if n > 20_000:
        raise ValueError(f"'pade' takes at most 20,000 poles, not {n:,}")
    k = np.arange(1.0, 2 * n)
    steps = 0.5 / np.sqrt(4 * k**2 - 1)
    roots = eigvalsh_tridiagonal(np.zeros(2 * n), steps, lapack_driver="sterf")
    roots = roots[: n - 1 : -1]
    # Run the recurrence from the far end, where it is stable, and normalise at each step.
    current, later = np.ones(n), np.zeros(n)
    for step, previous in zip(steps[::-1], np.append(0.0, steps[:0:-1]), strict=True):
        current, later = (roots * current - previous * later) / step, current
        norm = np.sqrt(1 + current**2)
        current, later = current / norm, later / norm
    zeta, eta = 1 / roots, (current / roots) ** 2 / 4
    zeta.flags.writeable = eta.flags.writeable = False
    return zeta, eta


@tdlb.hookimpl
def tdlb_fermi_expansions() -> dict[str, Callable[[int], Poles]]:
    return {"matsubara": matsubara, "pade": pade}
