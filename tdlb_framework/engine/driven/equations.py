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

from ..eigenbasis import transient
from ..numerics import gauss_rules
from ..numerics.arrays import EPS, Array, dagger, mix, side_by_side
from ..numerics.fermi import decay
from ..problem.problem import Basis, Problem, norm_bound
from ..scattering.matrix import membership
from ..signals.step_control import StepControl, require_steps
from .propagator import Diverged, Propagator, Series, compact, taylor_coefficients

ORDER = 32  # Gauss nodes on a panel
_LONGEST_PHASE = 12.0  # ‖H‖ × length, past which the Taylor series loses digits
_LONGEST_DAMPING = 5.0  # ‖Γ‖ × length, past which U⁻¹ does
_CACHE_BYTES = 2**28  # for the propagators of one period


@dataclass
class State:
    """σ of shape (N, N), and a_l = A_l − W/ν_l of shape (poles, N, channels)."""

    density: Array
    memory: Array


@dataclass(frozen=True)
class Panel:
    """An accepted panel. Arrays are in the frame of its centre, but for `end_sources`."""

    start: float
    end: float
    propagator: Propagator
    factors: Array  # u at the nodes and the end, (nodes + 1, channels)
    sources: Array  # u* U⁻¹ W at the nodes
    end_sources: Array  # the same, carried to the panel's end
    amplitudes: Array  # u* U⁻¹ P at the nodes
    density: Array  # σ at the start


class SiteEquations:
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
        self.member = membership(bases)
        width = self.coupling @ dagger(self.coupling)
        devices = (problem.initial, problem.device)
        spectrum = np.concatenate([np.linalg.eigvalsh(d.hamiltonian) for d in set(devices)])
        self.centre = float(spectrum.max() + spectrum.min()) / 2
        self._static = []  # H_eff and its adjoint, before and after t = 0
        for device in devices:
            matrix = device.hamiltonian - 0.5j * width - self.centre * np.eye(len(width))
            self._static.append((compact(matrix), compact(dagger(matrix))))
        matrices = [matrix for matrix, _ in problem.drives]
        self._series = Series(matrices, len(width), 0 if lasting else 1e-3 * accuracy)

        damping = norm_bound(width)
        self._radius = float(np.ptp(spectrum) / 2 + damping / 2)
        # A tall pulse shortens the panels where it acts; it need not shorten them all.
        radius = self._radius + min(self._radius, sum(signal.peak for _, signal in problem.drives))
        detuning = abs(self.centre - problem.mu) + problem.fermi.ripple
        self.rule = gauss_rules.rule(ORDER)
        self._reach = min(gauss_rules.reach(ORDER, accuracy / 100) / 2, _LONGEST_PHASE)
        rate = max(
            radius, (radius + detuning) / 2, damping * self._reach / _LONGEST_DAMPING, 1 / horizon
        )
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

    def step_control(self, start: float, stop: float) -> StepControl:
        signals = self.problem.signals if start >= 0 else []
        return StepControl(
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

    def run(self, state: State, steps: StepControl, stop: float) -> Iterator[Panel]:
        """Advance `state` to `stop` in place, yielding each panel before it is crossed."""
        while steps.time < stop:
            steps.propose(stop)
            while True:
                panel, error, response = self._attempt(state, steps)
                if steps.judge(error, response) and panel:
                    break
            yield panel
            self._cross(state, panel)
            steps.accept(error)

    def _attempt(self, state: State, steps: StepControl) -> tuple[Panel | None, float, bool]:
        """The panel on offer, unless it fails; its error; and whether that is in the response."""
        rule, length, switched_on = self.rule, steps.length, bool(steps.time >= 0)
        phases, error = steps.phases()
        biased = [a for a, bias in enumerate(self.problem.biases) if bias and switched_on]
        # Errors in the drive add up from panel to panel, and its Taylor series must stay tame.
        strict = min(0.1 * self.accuracy, 1e-9)
        strengths, misfit = taylor_coefficients(rule, phases[:-1, len(biased) :], strict)
        angles = phases[:, : len(biased)] @ self.member[biased]
        angles += (self.problem.mu - self.centre) * length * np.append(rule.nodes, 1)[:, None]
        factors = np.exp(1j * angles)
        noise = 1024 * EPS * (1 + float(np.abs(angles).max(initial=0)))
        error = max(
            error,
            misfit * self.accuracy / strict if misfit > steps.noise else 0,
            rule.roughness(factors[:-1]) - noise,
        )
        phase_gain = (
            np.abs(np.diff(phases[:-1, len(biased) :], axis=0)).sum() + self._radius * length
        )
        if phase_gain > 1.25 * self._reach:
            error = max(error, 2 * steps.accuracy)
        if error > steps.accuracy and not steps.smallest:
            return None, error, False
        try:
            propagator = self._propagator(steps, strengths)
        except Diverged:
            if steps.smallest:
                raise
            return None, 2 * steps.accuracy, False

        history, local, _ = self.table(propagator.length)
        rates, weights = self.poles.rates, self.poles.weights
        sources = propagator.sources * factors[:-1, None].conj()
        tail = history @ (1 / rates)
        past = mix(history, state.memory) + tail[:, None, None] * self.coupling
        amplitudes = _apply(propagator.to_centre, past) + mix(local, sources)
        # The real part of Σ w/ν diverges, and drops out of every observable.
        pole_sum = 1j * np.sum(weights / rates).imag
        amplitudes += (pole_sum - tail)[:, None, None] * sources
        start = propagator.to_centre @ (
            mix(weights[None], state.memory)[0] + pole_sum * self.coupling
        )
        mismatch = np.abs(mix(rule.at_start[None], amplitudes)[0] - start).max(initial=0)
        scale = np.abs(self.coupling).max(initial=0) or 1.0
        noise *= 1 + float(np.abs(amplitudes).max(initial=0)) / scale + float(np.abs(tail).max())
        rough = max(rule.roughness(amplitudes), rule.roughness(sources))
        error = max(error, rough / scale - noise)
        if mismatch / scale - noise > steps.accuracy:
            error = max(error, float(mismatch) / scale - noise)
        if error > steps.accuracy and not steps.smallest:
            return None, error, True
        density = propagator.to_centre @ state.density @ dagger(propagator.to_centre)
        end_sources = _apply(propagator.to_end, sources)
        return (
            Panel(
                steps.time,
                steps.end,
                propagator,
                factors,
                sources,
                end_sources,
                amplitudes,
                density,
            ),
            error,
            True,
        )

    def _cross(self, state: State, panel: Panel) -> None:
        propagator, rule, rates = panel.propagator, self.rule, self.poles.rates
        weighted = panel.amplitudes * (-1j * propagator.length * rule.weights)[:, None, None]
        gain = side_by_side(weighted) @ dagger(side_by_side(panel.sources))
        density = panel.density + gain + dagger(gain)
        state.density = propagator.to_end @ density @ dagger(propagator.to_end)
        last = self.coupling * panel.factors[-1].conj()
        memory = mix(self.table(propagator.length)[2], panel.end_sources[::-1] - last)
        kernel_decay = decay(propagator.length * rates)
        slow = np.abs(kernel_decay) > 0.01 * EPS
        inverse = 1 / rates[slow, None, None]
        carried = _apply(propagator.across, state.memory[slow] + inverse * self.coupling)
        memory[slow] += kernel_decay[slow, None, None] * (carried - inverse * last)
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

    def _propagator(self, steps: StepControl, strengths: Array) -> Propagator:
        """The propagator of the panel on offer. A still or repeating drive reuses earlier ones."""
        switched_on, key = bool(steps.time >= 0), (steps.time, steps.length)
        if key in self._repeating:
            return self._repeating[key]
        for was_on, propagator in self._recent:
            same = abs(propagator.length - steps.length) <= 4 * EPS * abs(steps.time)
            if was_on == switched_on and same and _equal(propagator.strengths, strengths):
                return propagator
        static = self._static[switched_on]
        propagator = Propagator(
            self._series, static, strengths, self.coupling, self.rule, steps.length
        )
        self._recent = [(switched_on, propagator), *self._recent[:2]]
        if self._cycle and steps.time >= self._cycle[0]:
            self._room -= propagator.nbytes + 2000
            if self._room > 0:
                self._repeating[key] = propagator
        return propagator


def _equal(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max(initial=0) <= 8 * EPS)


def _apply(matrix: Array, stack: Array) -> Array:
    """matrix @ stack, as one product."""
    product = (matrix @ side_by_side(stack)).reshape(len(matrix), len(stack), stack.shape[2])
    return np.ascontiguousarray(product.swapaxes(0, 1))
