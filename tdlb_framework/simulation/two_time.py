"""The lesser and the greater Green's function, on the user's orbitals and under the gate."""

import math

import numpy as np

from ..checks.limits import require_memory
from ..engine.numerics.arrays import Array
from ..engine.problem.requests import Request, TwoTime
from .projection import Reading
from .reduction import Reduction
from .refinement import Refinement


def green(
    refinement: Refinement, first: Array, second: Array, chosen: Array, greater: bool
) -> Array:
    """For one spin and times in any order, as (first, second, chosen, chosen)."""
    shape = (len(first), len(second), len(chosen), len(chosen))
    if not math.prod(shape):
        return np.zeros(shape, complex)
    (t1, rows), (t2, columns) = (np.unique(t, return_inverse=True) for t in (first, second))
    stop, start = max(t1[-1], t2[-1]), min(t1[0], t2[0], 0.0)

    def ask(reduction: Reduction) -> Request:
        device = reduction.problem.device
        states = chosen if reduction.basis is None else np.arange(len(device.hamiltonian))
        working = (len(first) + len(second)) * (len(device.hamiltonian) + 200 * device.channels)
        needed = 48 * len(states) * (len(first) * len(second) * len(states) + working)
        require_memory(
            needed, f"a Green's function of shape {shape}", "pass orbitals=, or fewer times"
        )
        return TwoTime(t1, t2, states, greater)

    def on_orbitals(reduction: Reduction, values: Array) -> Array:
        basis = reduction.basis
        return values if basis is None else basis[chosen] @ values @ basis[chosen].conj().T

    values = refinement.run(Reading("states"), ask, stop, stop - start, on_orbitals)[
        np.ix_(rows, columns)
    ]
    if refinement.excitation.gate is not None:
        span = 1000 / refinement.first(stop).problem.device.modes.norm
        phases = refinement.excitation.gate_phase(np.append(first, second), span)
        turns = np.exp(-1j * np.subtract.outer(phases[: len(first)], phases[len(first) :]))
        values *= turns[:, :, None, None]
    return values
