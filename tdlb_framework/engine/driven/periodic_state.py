"""The periodic state of a driven device, from its map over one period."""

import numpy as np

from ..numerics.arrays import EPS, Array, dagger
from ..numerics.fermi import decay
from .equations import SiteEquations, State


def periodic_state(equations: SiteEquations, start: float, period: float) -> State:
    """The state at `start` that one period leaves unchanged.

    The memory obeys a linear equation of its own, which is solved first. With that,
    σ = U σ U† + (one period's gain) is summed by doubling, which needs no eigenvectors.
    """
    stop, first = start + period, equations.equilibrium()
    state = State(first.density, first.memory)
    across = np.eye(len(first.density), dtype=complex)
    bias_factor, count = np.ones(equations.coupling.shape[1], complex), 0
    for panel in equations.run(state, equations.step_control(start, stop), stop):
        across, bias_factor, count = (
            panel.propagator.across @ across,
            bias_factor * panel.factors[-1],
            count + 1,
        )

    memory, change = state.memory, state.memory - first.memory
    kernel_decay = decay(period * equations.poles.rates)
    leads = [channels for channels in equations.member > 0 if channels.any()]
    for pole in np.flatnonzero(np.abs(kernel_decay) > EPS):
        for channels in leads:
            step = kernel_decay[pole] * bias_factor[channels][0] * across
            # QR, because elimination can lose many digits on a lattice in its natural order.
            basis, triangle = np.linalg.qr(np.eye(len(step)) - step)
            pull = dagger(basis) @ (step @ change[pole][:, channels])
            memory[pole][:, channels] += np.linalg.solve(triangle, pull)

    state = State(first.density, memory)
    for _ in equations.run(state, equations.step_control(start, stop), stop):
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
