"""The response of an undriven device to its biases and its quench, by the cheapest exact route."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .arrays import Array
from .fermi import Poles, decay
from .periodic import Orbit, geometric_sum, memory_excess
from .problem import Basis, Problem
from .readout import Readout
from .stepper import Panel, Stepper

# The cost of a panel's Python calls, in complex multiplications.
_OVERHEAD = 3e6


def response(
    problem: Problem,
    basis: Basis,
    readout: Callable[[Stepper], Readout],
    times: Array,
    accuracy: float,
    steady: bool = False,
) -> Array | float:
    """The deviation of a readout from equilibrium at sorted `times` > 0, or its periodic limit.

    The equations are linear, so leads with different periods are solved apart and added.
    """
    modes = basis.modes
    if not modes.bright and basis.initial is modes:
        return 0.0
    narrowest = -modes.energies[: modes.bright].imag.max(initial=-modes.norm)
    horizon = max(1 / narrowest, longest_period(problem)) if steady else times[-1]
    poles = problem.fermi.poles(accuracy, problem.slowest([basis], horizon), problem.amplitude)
    total: Array | float = 0.0
    for index, (leads, period, onset) in enumerate(_groups(problem)):
        stepper = Stepper(problem, basis, leads, poles, accuracy)
        run = _Run(stepper, readout(stepper), times, steady, quench_density=index == 0)
        total = total + (run.direct() if period is None else run.periodic(period, onset))
    return total


def longest_period(problem: Problem) -> float:
    """The time by which every periodic signal has shown all it has."""
    return max((s.onset + (s.period or 0.0) for s in problem.signals), default=0.0)


def _groups(problem: Problem) -> list[tuple[list[int], float | None, float]]:
    """The leads that can be solved together, with their period and its onset."""
    biases, couplings = problem.biases, problem.device.couplings
    quenched = problem.initial is not problem.device
    leads = [a for a, bias in enumerate(biases) if (bias or quenched) and couplings[a].size]
    periods = [bias.period if (bias := biases[a]) else 0.0 for a in leads]
    if None in periods:
        return [(leads, None, 0.0)]
    default = next((period for period in periods if period), 0.0)
    groups: dict[float, list[int]] = {}
    for lead, period in zip(leads, periods, strict=True):
        groups.setdefault(period or default, []).append(lead)
    return [
        (members, period, max(bias.onset if (bias := biases[a]) else 0.0 for a in members))
        for period, members in groups.items()
    ]


class _Run:
    """One group of leads, from t = 0."""

    def __init__(
        self, stepper: Stepper, readout: Readout, times: Array, steady: bool, quench_density: bool
    ) -> None:
        self._stepper, self._readout, self._times, self._steady = stepper, readout, times, steady
        self._state = stepper.initial_state(not steady, quench_density)
        self._result = np.zeros((len(times), *readout.shape), readout.dtype)
        self._done = 0

    def direct(self) -> Array:
        stop = self._times[-1]
        self._read(self._stepper.run(self._state, self._stepper.pacer(0.0, stop), stop), stop)
        return self._result

    def periodic(self, period: float, onset: float) -> Array:
        stepper, state, times = self._stepper, self._state, self._times
        period = period or stepper.longest
        cycles = 1 if self._steady else self._cycles_to_step(period, onset)
        if cycles is None:
            return self.direct()
        # A steady state does not depend on how it was reached, so the onset can be skipped.
        start = onset + cycles * period
        pacer = stepper.pacer(onset if self._steady else 0.0, start)
        last_but_one = onset + (cycles - 1) * period
        self._read(stepper.run(state, pacer, last_but_one), last_but_one)
        earlier = state.memory.copy()
        turn = self._read(stepper.run(state, pacer, start), start)
        excess = memory_excess(stepper, earlier, state.memory, turn, period)

        later, phases = np.divmod(times[self._done :] - start, period)
        orbit = Orbit(stepper, self._readout, state.memory - excess, onset, period, phases)
        self._result[self._done :] = orbit.values
        if state.density is not None:
            state.density -= orbit.density
            self._result[self._done :] += orbit.transient(excess, state.density, later)
        return self._result

    def _read(self, panels: Iterable[Panel], stop: float) -> Array:
        """Fill in the results up to `stop`. Returns the phase that each channel has gained."""
        turn = np.zeros(len(self._stepper.channels))
        for panel in panels:
            turn += panel.phases[-1]
            end = stop if panel.last else panel.start + panel.table.length
            reached = 0 if self._steady else int(np.searchsorted(self._times, end, "right"))
            if reached > self._done:
                part = slice(self._done, reached)
                self._result[part] = self._readout.within(panel, self._times[part] - panel.start)
                self._done = reached
        return turn

    def _cycles_to_step(self, period: float, onset: float) -> int | None:
        """How many periods to step through before the closed form is cheaper; None for all.

        Early on, many poles are alive and the closed form is dear; and a panel serves
        any number of crowded times at once.
        """
        stepper, times, products = self._stepper, self._times, self._readout.products
        total = (times[-1] - onset) / period
        if total <= 2:
            return None
        size, order, channels = stepper.size, stepper.rule.order, len(stepper.channels)
        jumps = sum(np.sum(s.jumps >= s.onset) for s in stepper.signals if s.jumps is not None)
        count = period / stepper.longest + 2 * jumps + 0.5
        cycle = count * (_OVERHEAD + order * size * (size + 2 * order) * 2 * channels)
        crowding = min(1.0, order * count * total / len(times))
        lifetimes = np.sort(
            math.log(stepper.strength / stepper.accuracy) / stepper.poles.rates.real
        )

        options = 2.0 ** np.arange(math.ceil(math.log2(total)))
        starts = onset + options * period
        counts = np.diff(np.append(np.searchsorted(times, starts, "right"), len(times)))
        alive = len(lifetimes) - np.searchsorted(lifetimes, starts - onset)
        each = size * ((size * products + 300) * (crowding + channels * alive) + 200 * alive)
        remaining = np.cumsum((counts * each)[::-1])[::-1]
        costs = cycle * (options + 1 + 0.2 * alive) + remaining
        return int(options[costs.argmin()]) if costs.min() < cycle * total else None


def memory(
    problem: Problem, bases: Sequence[Basis], poles: Poles, time: float, accuracy: float
) -> Array:
    """A_l(t) = ∫₀^∞ e^{−ν_l s} e^{−i(H_eff − μ)s} u(t) u*(t − s) W ds, as (poles, N, channels).

    At t = 0 it is that of the initial state, with or without a drive.
    """
    total = 0
    for basis in bases:
        modes = basis.modes if time else basis.initial
        inverse = 1 / (poles.rates[:, None] + 1j * (modes.energies - problem.mu))
        parts = [inverse[:, :, None] * inward for inward in modes.inward]
        for leads, period, onset in _groups(problem) if time and modes.bright else ():
            stepper = Stepper(problem, basis, leads, poles, accuracy)
            deviation = _deviation(stepper, time, period, onset).swapaxes(0, 1)
            for channel, each in zip(stepper.channels, deviation, strict=True):
                part = parts[channel.lead][:, : stepper.size]
                if channel.column is None:
                    part += each[:, :, None] * modes.inward[channel.lead][: stepper.size]
                else:
                    part[:, :, channel.column] += each
        total = total + basis.weight * (modes.right @ np.concatenate(parts, axis=2))
    return np.asarray(total)


def _deviation(stepper: Stepper, time: float, period: float | None, onset: float) -> Array:
    """s at one time, skipping whole periods."""
    state = stepper.initial_state(density=False)

    def advance(start: float, stop: float) -> Array:
        panels = stepper.run(state, stepper.pacer(start, stop), stop)
        return sum((panel.phases[-1] for panel in panels), np.zeros(len(stepper.channels)))

    period = stepper.longest if period == 0 else period
    if period is None or time < onset + 2 * period:
        advance(0.0, time)
        return state.memory
    cycles, phase = divmod(time - onset, period)
    advance(0.0, onset)
    earlier = state.memory.copy()
    exponent = 1j * advance(onset, onset + period)[:, None] - period / stepper.inverse[:, None]
    repeats = geometric_sum(np.zeros(1), exponent, np.array([cycles - 1]))[0]
    state.memory += decay(-exponent) * repeats * (state.memory - earlier)
    advance(onset, onset + phase)
    return state.memory
