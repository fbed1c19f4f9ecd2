"""The periodic state of a driven device, from its map over one period."""

import numpy as np

from .arrays import EPS, Array, dagger
from .driven import Driven, State
from .fermi import decay


def periodic_state(driven: Driven, start: float, period: float) -> State:
    """The state at `start` that one period leaves unchanged.

    The memory obeys a linear equation of its own, which is solved first. With that,
    σ = U σ U† + (one period's gain) is summed by doubling, which needs no eigenvectors.
    """
    stop, first = start + period, driven.equilibrium()
    state = State(first.density, first.memory)
    across = np.eye(len(first.density), dtype=complex)
    turn, count = np.ones(driven.coupling.shape[1], complex), 0
    for panel in driven.run(state, driven.pacer(start, stop), stop):
        across, turn, count = panel.propagator.across @ across, turn * panel.factors[-1], count + 1

    memory, change = state.memory, state.memory - first.memory
    fading = decay(period * driven.poles.rates)
    leads = [channels for channels in driven.member > 0 if channels.any()]
    for pole in np.flatnonzero(np.abs(fading) > EPS):
        for channels in leads:
            step = fading[pole] * turn[channels][0] * across
            # QR, because elimination can lose many digits on a lattice in its natural order.
            basis, triangle = np.linalg.qr(np.eye(len(step)) - step)
            pull = dagger(basis) @ (step @ change[pole][:, channels])
            memory[pole][:, channels] += np.linalg.solve(triangle, pull)

    state = State(first.density, memory)
    for _ in driven.run(state, driven.pacer(start, stop), stop):
        pass
    # A trace of damping keeps dark modes from summing rounding; two amounts of it extrapolate
    # to none for the others.
    gain, damping = state.density - first.density, 64 * EPS * count
    once, twice = (_accumulate(gain, across * (1 - n * damping)) for n in (1, 2))
    return State(first.density + 2 * once - twice, memory)


def _accumulate(gain: Array, across: Array) -> Array:
    """Σ_n Uⁿ gain Uⁿ†."""
    while (size := np.abs(across).max()) > 1e-9:
        if not size < 1e3:
            raise ArithmeticError("the periodic state of the driven device did not converge")
        gain = gain + across @ gain @ dagger(across)
        across = across @ across
    return gain
