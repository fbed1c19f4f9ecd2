"""A device whose own Hamiltonian depends on time, solved in the site basis.

With σ = ρ − 1/2, and A_l as in `transient.memory` but with the driven propagator,

    dσ/dt = −i(H_eff σ − σ H_eff†) + (−i P W† + h.c.),    P = Σ_l w_l A_l

On each panel the propagator is taken out. What remains is an integral for σ and a
convolution with the Fermi kernel for P, so the fast poles do not limit the step.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from . import panels, propagator, scattering, transient
from .arrays import EPS, Array, dagger, mix, side_by_side
from .fermi import decay
from .pacer import Pacer, require_steps
from .problem import Basis, Problem, norm_bound
from .propagator import Propagator

ORDER = 32
_CACHE_BYTES = 2**28  # for the propagators of one period


@dataclass
class State:
    """σ of shape (N, N), and a_l = A_l − W/ν_l of shape (poles, N, channels)."""

    density: Array
    memory: Array


@dataclass(frozen=True)
class Panel:
    """An accepted panel. Arrays are in the frame of its centre, unless they are `arrived`."""

    start: float
    end: float
    propagator: Propagator
    factors: Array  # u at the nodes and the end, (nodes + 1, channels)
    sources: Array  # u* U⁻¹ W at the nodes
    arrived: Array  # the same, carried to the panel's end
    amplitudes: Array  # u* U⁻¹ P at the nodes
    density: Array  # σ at the start


class Driven:
    """The equations above. Energies are measured from `centre`, the middle of the spectrum.

    Times up to `horizon` can be reached. With `cycle`, the onset and the period of all
    signals, the propagators of one period are kept. `lasting` sums their series to rounding,
    as a long-time limit needs.
    """

    def __init__(
        self,
        problem: Problem,
        bases: Sequence[Basis],
        horizon: float,
        accuracy: float,
        cycle: tuple[float, float] | None = None,
        lasting: bool = False,
    ) -> None:
        self.problem, self.bases, self.accuracy = problem, bases, accuracy
        self.coupling = np.hstack(problem.device.couplings)
        self.member = scattering.membership(bases)
        width = self.coupling @ dagger(self.coupling)
        devices = (problem.initial, problem.device)
        spectrum = np.concatenate([np.linalg.eigvalsh(d.hamiltonian) for d in set(devices)])
        self.centre = float(spectrum.max() + spectrum.min()) / 2
        self._static = []  # H_eff and its adjoint, before and after t = 0
        for device in devices:
            matrix = device.hamiltonian - 0.5j * width - self.centre * np.eye(len(width))
            self._static.append((propagator.compact(matrix), propagator.compact(dagger(matrix))))
        matrices = [matrix for matrix, _ in problem.drives]
        self._series = propagator.Series(matrices, len(width), 0 if lasting else 1e-3 * accuracy)

        damping = norm_bound(width)
        self._radius = float(np.ptp(spectrum) / 2 + damping / 2)
        # A tall pulse shortens the panels where it acts; it need not shorten them all.
        radius = self._radius + min(self._radius, sum(signal.peak for _, signal in problem.drives))
        detuning = abs(self.centre - problem.mu) + problem.fermi.ripple
        self.rule = panels.rule(ORDER)
        self._reach = min(panels.reach(ORDER, accuracy / 100) / 2, 12.0)
        rate = max(radius, (radius + detuning) / 2, damping * self._reach / 5, 1 / horizon)
        self.longest = self._reach / rate
        self.poles = problem.fermi.poles(
            accuracy, problem.slowest(bases, horizon), radius + detuning + problem.amplitude
        )
        self._tables: dict[float, tuple[Array, Array, Array]] = {}
        self._recent: list[tuple[bool, Propagator]] = []
        self._cycle, self._room = cycle, _CACHE_BYTES
        self._repeating: dict[tuple[float, float], Propagator] = {}

    def state(self, density: Array, time: float = 0.0) -> State:
        """The state with this ρ, and the memory of the undriven device at `time`."""
        memory = transient.memory(self.problem, self.bases, self.poles, time, self.accuracy)
        memory -= self.coupling / self.poles.rates[:, None, None]
        return State(density - 0.5 * np.eye(len(density)), memory)

    def equilibrium(self) -> State:
        return self.state(
            np.sum([b.weight * self.problem.density(b.initial) for b in self.bases], 0)
        )

    def pacer(self, start: float, stop: float) -> Pacer:
        signals = self.problem.signals if start >= 0 else []
        return Pacer(
            signals, start, stop, self.rule, self.longest, self.accuracy, tallest=self.poles.ceiling
        )

    def stretches(self, start: float, stop: float) -> Iterator[tuple[float, float, float]]:
        """Cuts [start, stop] into shift + [first, last], so that each period reuses the first."""
        require_steps(stop - start, self.longest)
        onset, period = self._cycle or (math.inf, 0.0)
        span = period and period * math.ceil(4 * self.longest / period)
        if not span or stop < onset + 1.2 * span:
            yield 0.0, start, stop
            return
        if start < onset:
            yield 0.0, start, onset
        for count in range(math.ceil((stop - onset) / span - 1e-10)):
            yield count * span, onset, min(onset + span, stop - count * span)

    def run(self, state: State, pacer: Pacer, stop: float) -> Iterator[Panel]:
        """Advance `state` to `stop` in place, yielding each panel before it is crossed."""
        while pacer.time < stop:
            pacer.propose(stop)
            while True:
                panel, error, response = self._attempt(state, pacer)
                if pacer.judge(error, response) and panel:
                    break
            yield panel
            self._cross(state, panel)
            pacer.accept(error)

    def _attempt(self, state: State, pacer: Pacer) -> tuple[Panel | None, float, bool]:
        """The panel on offer, unless it fails; its error; and whether that is in the response."""
        rule, length, acting = self.rule, pacer.length, bool(pacer.time >= 0)
        phases, error = pacer.phases()
        biased = [a for a, bias in enumerate(self.problem.biases) if bias and acting]
        # Errors in the drive add up from panel to panel, and its Taylor series must stay tame.
        strict = min(0.1 * self.accuracy, 1e-9)
        strengths, misfit = propagator.fit(rule, phases[:-1, len(biased) :], strict)
        angles = phases[:, : len(biased)] @ self.member[biased]
        angles += (self.problem.mu - self.centre) * length * np.append(rule.nodes, 1)[:, None]
        factors = np.exp(1j * angles)
        noise = 1024 * EPS * (1 + float(np.abs(angles).max(initial=0)))
        error = max(
            error,
            misfit * self.accuracy / strict if misfit > pacer.noise else 0,
            rule.roughness(factors[:-1]) - noise,
        )
        pace = np.abs(np.diff(phases[:-1, len(biased) :], axis=0)).sum() + self._radius * length
        if pace > 1.25 * self._reach:
            error = max(error, 2 * pacer.accuracy)
        if error > pacer.accuracy and not pacer.smallest:
            return None, error, False
        try:
            moving = self._propagator(pacer, strengths)
        except propagator.Diverged:
            if pacer.smallest:
                raise
            return None, 2 * pacer.accuracy, False

        history, local, _ = self.table(moving.length)
        rates, weights = self.poles.rates, self.poles.weights
        sources = moving.sources * factors[:-1, None].conj()
        tail = history @ (1 / rates)
        past = mix(history, state.memory) + tail[:, None, None] * self.coupling
        amplitudes = _apply(moving.entering, past) + mix(local, sources)
        # The real part of Σ w/ν diverges, and drops out of every observable.
        turn = 1j * np.sum(weights / rates).imag
        amplitudes += (turn - tail)[:, None, None] * sources
        start = moving.entering @ (mix(weights[None], state.memory)[0] + turn * self.coupling)
        mismatch = np.abs(mix(rule.at_start[None], amplitudes)[0] - start).max(initial=0)
        scale = np.abs(self.coupling).max(initial=0) or 1.0
        noise *= 1 + float(np.abs(amplitudes).max(initial=0)) / scale + float(np.abs(tail).max())
        rough = max(rule.roughness(amplitudes), rule.roughness(sources))
        error = max(error, rough / scale - noise)
        if mismatch / scale - noise > pacer.accuracy:
            error = max(error, float(mismatch) / scale - noise)
        if error > pacer.accuracy and not pacer.smallest:
            return None, error, True
        density = moving.entering @ state.density @ dagger(moving.entering)
        arrived = _apply(moving.leaving, sources)
        return (
            Panel(pacer.time, pacer.end, moving, factors, sources, arrived, amplitudes, density),
            error,
            True,
        )

    def _cross(self, state: State, panel: Panel) -> None:
        moving, rule, rates = panel.propagator, self.rule, self.poles.rates
        weighted = panel.amplitudes * (-1j * moving.length * rule.weights)[:, None, None]
        gain = side_by_side(weighted) @ dagger(side_by_side(panel.sources))
        density = panel.density + gain + dagger(gain)
        state.density = moving.leaving @ density @ dagger(moving.leaving)
        last = self.coupling * panel.factors[-1].conj()
        memory = mix(self.table(moving.length)[2], panel.arrived[::-1] - last)
        fading = decay(moving.length * rates)
        slow = np.abs(fading) > 0.01 * EPS
        inverse = 1 / rates[slow, None, None]
        carried = _apply(moving.across, state.memory[slow] + inverse * self.coupling)
        memory[slow] += fading[slow, None, None] * (carried - inverse * last)
        state.memory = memory * panel.factors[-1]

    def table(self, length: float) -> tuple[Array, Array, Array]:
        """For one length: w e^{−ντ} at the nodes, the convolution with K, and the moments."""
        if length not in self._tables:
            if len(self._tables) > 32:
                self._tables.clear()
            rule, poles = self.rule, self.poles
            self._tables[length] = (
                poles.weights * decay(length * rule.nodes[:, None] * poles.rates),
                rule.singular(self.problem.fermi, length).matrix(),
                rule.moments(poles, length),
            )
        return self._tables[length]

    def _propagator(self, pacer: Pacer, strengths: Array) -> Propagator:
        """The propagator of the panel on offer. A still or repeating drive reuses earlier ones."""
        acting, key = bool(pacer.time >= 0), (pacer.time, pacer.length)
        if key in self._repeating:
            return self._repeating[key]
        for was_acting, moving in self._recent:
            same = abs(moving.length - pacer.length) <= 4 * EPS * abs(pacer.time)
            if was_acting == acting and same and _equal(moving.strengths, strengths):
                return moving
        static = self._static[acting]
        moving = Propagator(self._series, static, strengths, self.coupling, self.rule, pacer.length)
        self._recent = [(acting, moving), *self._recent[:2]]
        if self._cycle and pacer.time >= self._cycle[0]:
            self._room -= moving.nbytes + 2000
            if self._room > 0:
                self._repeating[key] = moving
        return moving


def _equal(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max(initial=0) <= 8 * EPS)


def _apply(matrix: Array, stack: Array) -> Array:
    """matrix @ stack, as one product."""
    product = (matrix @ side_by_side(stack)).reshape(len(matrix), len(stack), stack.shape[2])
    return np.ascontiguousarray(product.swapaxes(0, 1))
