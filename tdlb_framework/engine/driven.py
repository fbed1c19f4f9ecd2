"""A device whose own Hamiltonian depends on time, solved in the site basis.

With σ = ρ − 1/2, and A_l as in `transient.memory` but with the driven propagator,

    dσ/dt = −i(H_eff σ − σ H_eff†) + (−i P W† + h.c.),    P = Σ_l w_l A_l

On each panel the propagator is taken out. What remains is an integral for σ and a
convolution with the Fermi kernel for P, so the fast poles do not limit the step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from . import panels, propagator, scattering, transient
from .arrays import EPS, Array, blocks, dagger, real_times
from .fermi import decay
from .pacer import Pacer
from .problem import Basis, Problem, norm_bound
from .propagator import Propagator
from .quantities import Currents, Quantity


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
    """The equations above. Energies are measured from `centre`, the middle of the spectrum."""

    def __init__(
        self, problem: Problem, bases: Sequence[Basis], horizon: float, accuracy: float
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
        self._drives = [propagator.compact(matrix) for matrix, _ in problem.drives]

        damping = norm_bound(width)
        radius = np.ptp(spectrum) / 2 + damping / 2
        # A tall pulse shortens the panels where it acts; it need not shorten them all.
        radius += min(radius, sum(signal.peak for _, signal in problem.drives))
        detuning = abs(self.centre - problem.mu) + problem.fermi.ripple
        self.rule = panels.rule(32)
        self._reach = min(panels.reach(32, accuracy / 100) / 2, 12.0)
        rate = max(radius, (radius + detuning) / 2, damping * self._reach / 5, 1 / horizon)
        self.longest = self._reach / rate
        self._radius = float(np.ptp(spectrum) / 2 + damping / 2)
        self.poles = problem.fermi.poles(
            accuracy, problem.slowest(bases, horizon), radius + detuning + problem.amplitude
        )
        self._tables: dict[float, tuple[Array, Array, Array]] = {}
        self._recent: list[tuple[bool, Array, Propagator]] = []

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

    def run(self, state: State, pacer: Pacer, stop: float) -> Iterator[Panel]:
        """Advance `state` to `stop` in place, yielding each panel before it is crossed."""
        while pacer.time < stop:
            pacer.propose(stop)
            while True:
                panel, error = self._attempt(state, pacer)
                if pacer.judge(error) and panel:
                    break
            yield panel
            self._cross(state, panel)
            pacer.accept(error)

    def _attempt(self, state: State, pacer: Pacer) -> tuple[Panel | None, float]:
        """The panel on offer and its error; no panel if a cheap test already fails."""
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
            return None, error
        try:
            moving = self._propagator(acting, strengths, length, 4 * EPS * abs(pacer.time))
        except propagator.Diverged:
            return None, 2 * pacer.accuracy

        history, local, _ = self.table(moving.length)
        rates, weights = self.poles.rates, self.poles.weights
        sources = moving.sources * factors[:-1, None].conj()
        tail = history @ (1 / rates)
        past = _mix(history, state.memory) + tail[:, None, None] * self.coupling
        amplitudes = _apply(moving.entering, past) + _mix(local, sources)
        # The real part of Σ w/ν diverges, and drops out of every observable.
        turn = 1j * np.sum(weights / rates).imag
        amplitudes += (turn - tail)[:, None, None] * sources
        start = moving.entering @ (_mix(weights[None], state.memory)[0] + turn * self.coupling)
        mismatch = np.abs(_mix(rule.at_start[None], amplitudes)[0] - start).max(initial=0)
        scale = np.abs(self.coupling).max(initial=0) or 1.0
        noise *= 1 + float(np.abs(amplitudes).max(initial=0)) / scale + float(np.abs(tail).max())
        rough = max(rule.roughness(amplitudes), rule.roughness(sources))
        error = max(error, rough / scale - noise)
        if mismatch / scale - noise > pacer.accuracy:
            error = max(error, float(mismatch) / scale - noise)
        if error > pacer.accuracy and not pacer.smallest:
            return None, error
        density = moving.entering @ state.density @ dagger(moving.entering)
        arrived = _apply(moving.leaving, sources)
        return Panel(
            pacer.time, pacer.end, moving, factors, sources, arrived, amplitudes, density
        ), error

    def _cross(self, state: State, panel: Panel) -> None:
        moving, rule, rates = panel.propagator, self.rule, self.poles.rates
        weighted = panel.amplitudes * (-1j * moving.length * rule.weights)[:, None, None]
        gain = _columns(weighted) @ dagger(_columns(panel.sources))
        density = panel.density + gain + dagger(gain)
        state.density = moving.leaving @ density @ dagger(moving.leaving)
        last = self.coupling * panel.factors[-1].conj()
        memory = _mix(self.table(moving.length)[2], panel.arrived[::-1] - last)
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

    def _propagator(
        self, acting: bool, strengths: Array, length: float, slack: float
    ) -> Propagator:
        """The propagator of this panel. Where the drive stands still, the last ones serve again."""
        for was_acting, old, moving in self._recent:
            same = was_acting == acting and abs(moving.length - length) <= slack
            if same and np.abs(old - strengths).max(initial=0) <= 8 * EPS:
                return moving
        drives = self._drives if acting else []
        moving = Propagator(
            self._static[acting], drives, strengths, self.coupling, self.rule, length
        )
        self._recent = [(acting, strengths, moving), *self._recent[:1]]
        return moving

    @cached_property
    def _integration(self) -> Array:
        """Takes values at the nodes to the Legendre coefficients of their integral from 0."""
        return legendre.legint(self.rule.analysis, lbnd=-1, scl=0.5)

    def read(self, panel: Panel, quantity: Quantity, offsets: Array) -> Array:
        """A quantity at `offsets` from the start of a panel."""
        rule, moving = self.rule, panel.propagator
        direct = len(offsets) <= rule.order and not isinstance(quantity, Currents)
        fractions = offsets / moving.length if direct else rule.nodes
        weights = legendre.legvander(2 * fractions - 1, rule.order) @ self._integration
        gains = _mix(moving.length * weights, -1j * panel.amplitudes @ dagger(panel.sources))
        if isinstance(quantity, Currents):
            weighted = moving.exits
            if quantity.operator is not None:
                weighted = moving.projected(dagger(self.coupling) @ quantity.operator)
            gains += panel.density / 2
            entering = np.einsum("mbj,mjb->mb", weighted, panel.amplitudes) * panel.factors[:-1]
            leaving = np.einsum("mbj,mbj->mb", weighted @ gains, moving.exits.conj())
            if quantity.operator is None:
                leaving *= 2
            else:
                leaving += np.einsum("mbj,mbj->mb", moving.exits @ gains, weighted.conj())
            values = (2 * entering.imag - leaving.real) @ self.member.T
        else:
            turns = moving.at(fractions)
            densities = turns @ (panel.density + gains + dagger(gains)) @ dagger(turns)
            values = quantity.of(densities + 0.5 * np.eye(len(panel.density)))
        if direct:
            return values
        parts = blocks(len(offsets), rule.order)
        carry = (panels.interpolation(rule.order, offsets[part] / moving.length) for part in parts)
        return np.concatenate([real_times(each, values) for each in carry])

    def measure(self, state: State, quantity: Quantity, start: float, times: Array) -> Array:
        """Advance from `start` through sorted `times`, and read a quantity at each."""
        results, done = [], 0
        stop = times[-1] if times[-1] > start else start + 1e-3 * self.longest
        for panel in self.run(state, self.pacer(start, stop), stop):
            reached = int(np.searchsorted(times, panel.end, "right"))
            if reached > done:
                results.append(self.read(panel, quantity, times[done:reached] - panel.start))
                done = reached
        return np.concatenate(results)

    def periodic_state(self, start: float, period: float) -> State:
        """The state at `start` that one period leaves unchanged."""
        stop, first = start + period, self.equilibrium()
        state = State(first.density, first.memory)
        across, turn, count = np.eye(len(first.density), dtype=complex), 1.0 + 0j, 0
        for panel in self.run(state, self.pacer(start, stop), stop):
            across, turn, count = (
                panel.propagator.across @ across,
                turn * panel.factors[-1],
                count + 1,
            )
        memory = state.memory.copy()
        for pole, fading in enumerate(decay(period * self.poles.rates)):
            for channels in self.member > 0 if abs(fading) > EPS else ():
                if channels.any():
                    step = fading * np.asarray(turn)[channels][0] * across
                    change = (state.memory[pole] - first.memory[pole])[:, channels]
                    memory[pole][:, channels] += np.linalg.solve(
                        np.eye(len(step)) - step, step @ change
                    )

        state = State(first.density, memory)
        for _ in self.run(state, self.pacer(start, stop), stop):
            pass
        # Sum U^n δσ U^n† by doubling. A trace of damping keeps dark modes from summing rounding.
        change = state.density - first.density
        across *= 1 - 64 * EPS * count
        while np.abs(across).max() > 1e-9:
            change += across @ change @ dagger(across)
            across = across @ across
            if not np.abs(across).max() < 1e3:
                raise ArithmeticError("the periodic state of the driven device did not converge")
        return State(first.density + change, memory)


def _mix(weights: Array, stack: Array) -> Array:
    """Σ_n weights[m, n] stack[n]."""
    return real_times(weights, stack.reshape(len(stack), -1)).reshape(
        len(weights), *stack.shape[1:]
    )


def _columns(stack: Array) -> Array:
    """A stack (n, N, channels) side by side, as (N, n × channels)."""
    return stack.swapaxes(0, 1).reshape(stack.shape[1], -1)


def _apply(matrix: Array, stack: Array) -> Array:
    """matrix @ stack, as one product."""
    product = (matrix @ _columns(stack)).reshape(len(matrix), len(stack), stack.shape[2])
    return np.ascontiguousarray(product.swapaxes(0, 1))
