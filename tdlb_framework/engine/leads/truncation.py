"""The fewest combinations of a fit's extra orbitals that one run needs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..numerics.arrays import Array, side_by_side
from .realisation import Realisation


def truncated(
    fit: Realisation,
    z: Array,
    weights: Array,
    error: Callable[[Realisation], float],
    allowed: float,
) -> Realisation:
    """`fit`, projected on the leading singular vectors of its weighted states at `z`.

    An orthogonal projection keeps the loss positive, whatever it does to Σ far from `z`.
    """
    best = fit
    if fit.extra:
        states = side_by_side(fit.states(z) * weights[:, None, None])
        basis = linalg.svd(np.transpose(np.linalg.qr(states.T, mode="r")), full_matrices=False)[0]
        too_few, enough = -1, min(fit.extra, basis.shape[1] + 1)
        while enough - too_few > 1:
            size = (too_few + enough) // 2
            trial = fit.projected(basis[:, :size])
            if (reached := error(trial)) <= allowed:
                best, enough = replace(trial, error=reached), size
            else:
                too_few = size
    # Closed channels need no loss, and each column of it costs the solver.
    lossless = replace(best, coupling=best.coupling[:, :0])
    return replace(lossless, error=reached) if (reached := error(lossless)) <= allowed else best
