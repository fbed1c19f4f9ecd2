"""The equations of `evolution` with one more term in H(t): the potential of the state itself.

A step is then no affine map, so maps cannot be composed, and the state is carried along instead.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...checks import progress
from ...checks.limits import require_memory
from ..numerics.arrays import EPS, Array, dagger, mix
from ..problem import reservoirs
from ..problem.problem import Problem
from ..problem.quantities import Currents, Quantity
from ..problem.requests import Estimate, InTime
from .equations import SiteEquations
from .multistep import ORDER, State, follow
from .readout import Readout

_SPARSE_SHARE, _ALWAYS_DENSE = 1 / 8, 40  # of the entries of H, and orbitals: the faster product
_CHEAP = 3e8  # state × steps, up to which a second run checks the first: some seconds
_COARSER = 10  # the accuracy of that run, against the one wanted
_UNCHECKED = 6  # without that run: modes that outlive the run gather up to 4 accuracies
_STEPS_PER_RADIAN = 5  # of ‖H_eff‖ t, at least
_MOST_STEPS = 2e6  # some ten minutes, however small the device
_RESPONSE_PHASE = 3  # of ‖H_eff‖ t, over which a disturbance adds up to a typical result
_PAYING_PHASE = 100  # of ‖H_eff‖ t, past which the errors of the steps add up


def solve(problem: Problem, request: InTime, accuracy: float) -> Estimate:
    """A quantity in time, with the potential that follows the density."""
    assert problem.interaction is not None
    stop, device = max(float(request.times[-1]), 0.0), problem.device
    size, gain = len(device.hamiltonian), request.quantity.gain
    numbers = size * (size + 40 * device.channels)
    require_memory(16 * (ORDER + 12) * numbers, f"a mean field on {size:,} orbitals", "use fewer")
    problem.survey(stop)
    norm = float(np.abs(device.modes.measured_from(problem.mu)).max()) + problem.amplitude
    fastest = max(norm, problem.interaction.frequency(norm) / 8)
    if (steps := _STEPS_PER_RADIAN * fastest * stop) > _MOST_STEPS:
        raise ValueError(
            f"with interaction=, reaching t = {stop:g} takes {steps:.0e} steps, as the levels, "
            f"widths, biases or U reach {fastest:.3g}; ask for earlier times, leave out far "
            "levels, or measure 'dc_current'"
        )
    share = min(1.0, problem.amplitude * min(stop, _RESPONSE_PHASE / (norm or 1.0))) or 1e-4
    accuracy = max(accuracy * share, 4 * EPS)
    local = max(accuracy / max(1.0, norm * stop / _PAYING_PHASE), 4 * EPS)
    equations = MeanFieldEquations(problem, request.quantity, max(accuracy, 1e-14), stop or 1.0)
    values = request.reduce(equations.values(request.times, local))
    gain = equations.readout.gain
    truncation = gain * accuracy if problem.amplitude else 0.0
    # Feedback can magnify an error without bound, and above all if it attracts.
    if truncation and (steps * numbers < _CHEAP or problem.interaction.modes[0].min() < 0):
        coarse = request.reduce(equations.values(request.times, _COARSER * local))
        truncation = max(truncation, float(np.abs(values - coarse).max(initial=0)) / 2)
    else:
        truncation *= _UNCHECKED
    rounding = EPS * gain * (4 + math.sqrt(steps) / 4)
    rounding += EPS * (100 + steps) * float(np.abs(values).max(initial=0))
    if not isinstance(request.quantity, Currents):
        rounding += gain * (
            100 * EPS + problem.filling_error(problem.filled(problem.initial.modes))
        )
    return Estimate(values, truncation, rounding, request.quantity.gain)


class MeanFieldEquations:
    """The equations for the changes of σ (1, N, N) and of the A_l (poles, N, channels).

    Each filling of the leads has poles of its own, and all share one σ and one potential.
    """

    def __init__(self, problem: Problem, quantity: Quantity, accuracy: float, span: float) -> None:
        assert problem.interaction is not None
        self._problem, self._interaction, self._quantity = problem, problem.interaction, quantity
        parts = [
            SiteEquations(replace(each, biases=problem.biases), accuracy, span)
            for each in reservoirs.split(problem)
        ]
        self._site = site = parts[0]
        self.readout, states = Readout(site, quantity), [each.equilibrium() for each in parts]
        self._used = np.flatnonzero(self.readout.rows.any(axis=0))
        self._rows = self.readout.rows[:, self._used]
        self.rates = (np.zeros(1), np.concatenate([each.poles.rates for each in parts]))
        self._weights = np.concatenate([each.poles.weights for each in parts])
        mus = [each.problem.mu - problem.mu for each in parts]
        self._mus = np.repeat(mus, [len(each.poles.rates) for each in parts])[:, None]
        self._biased = site.member[[bias is not None for bias in problem.biases]]
        self._contacts = np.flatnonzero(site.coupling.any(axis=1))
        self._outflow = -1j * dagger(site.coupling[self._contacts])
        self._width = float(np.linalg.norm(site.coupling, axis=0).max(initial=0)) or 1.0
        density = np.sum([each.gain for each in states], axis=0)
        memory = np.concatenate([each.memory[0].swapaxes(0, 1) for each in states])
        self._initial = density, np.ascontiguousarray(memory)
        self._turned = -1j * density[0], np.multiply(memory.swapaxes(0, 1), -1j, order="C")
        # Less its own slopes, the initial state is at rest however the poles approximate it.
        resting = _Generator(replace(problem, device=problem.initial, drives=[]))
        resting.set(np.empty(0), np.zeros(len(self._interaction.orbitals)))
        self._drift = self._slopes(resting, 0 * site.member[0], (0 * density, 0 * memory))
        self._generator, self.bandwidth = _Generator(problem), site.bandwidth

    def values(self, times: Array, local: float) -> Array:
        """The quantity at sorted times, by steps that each err by less than `local`."""
        quantity, state = self._quantity, tuple(0 * each for each in self._initial)
        values: Array = np.zeros((len(times), *quantity.shape), quantity.dtype)
        done = int(times.searchsorted(0.0, "right"))
        for piece in self._site.signal_pieces(0.0, times[-1:]) if times[-1] > 0 else ():
            end = int(times.searchsorted(piece.end, "right"))
            offsets = np.minimum(times[done:end] - piece.start, piece.length)
            for reached in follow(self, piece, state, offsets, values[done:end], local):
                progress.report((piece.start + reached) / times[-1])
            done = end
        if not isinstance(quantity, Currents):
            return values + quantity.of(0.5 * np.eye(len(state[0][0])) + self._initial[0])
        resting = quantity.conserved and not self._problem.reservoirs
        return values if resting else values + self.read(self._initial)

    def slopes(self, signals: Array, state: State) -> State:
        """d/dt of the state without the decay of the poles, at these biases and drives."""
        change, biases = self._interaction.density(state[0][0]).real, len(self._biased)
        self._generator.set(signals[biases:], self._interaction.matrix @ change)
        slopes = self._slopes(self._generator, signals[:biases] @ self._biased, state)
        for slope, drift in zip(slopes, self._drift, strict=True):
            slope -= drift
        return slopes

    def read(self, state: State) -> Array:
        """The part of the quantity that is linear in the state."""
        if not isinstance(self._quantity, Currents):
            return self._quantity.of(state[0])[0]
        rows, used = self._rows, self._used
        density, summed = state[0][0][used][:, used], self._summed(state[1][:, used])
        return self.readout.linear(rows @ density @ dagger(rows), rows @ summed)

    def distance(self, first: State, second: State) -> float:
        """The largest difference in an entry of σ or of P/W."""
        summed = (self._summed(first[1]) - self._summed(second[1])) / self._width
        parts = (first[0] - second[0]).view(float), summed.view(float)
        return float(sum(np.abs(each, out=each).max(initial=0) for each in parts))

    def _slopes(self, generator: "_Generator", biases: Array, state: State) -> State:
        half = -1j * state[0][0]
        half += self._turned[0]
        half = generator.times(half)
        half[:, self._contacts] += self._summed(state[1]) @ self._outflow
        half += dagger(half)
        turned = np.multiply(state[1].swapaxes(0, 1), -1j, order="C")
        turned += self._turned[1]
        columns = turned.reshape(len(turned), -1)
        memory = generator.times(columns)
        columns *= (self._mus + biases).ravel() + 0j
        memory -= columns
        return half[None], memory.reshape(turned.shape).swapaxes(0, 1)

    def _summed(self, memory: Array) -> Array:
        """P = Σ_l w_l A_l."""
        return mix(self._weights[None], memory)[0]


class _Generator:
    """H_eff − μ + Σ_k f_k M_k + v. If it is sparse, the loss is apart, so the rest may be real."""

    def __init__(self, problem: Problem) -> None:
        assert problem.interaction is not None
        self._interaction, device = problem.interaction, problem.device
        unit, coupling = np.eye(len(device.hamiltonian)), np.hstack(device.couplings)
        terms = [device.hamiltonian - problem.mu * unit, *(each for each, _ in problem.drives)]
        pattern, loss = np.any(terms, axis=0) | (unit > 0), -0.5j * coupling @ dagger(coupling)
        thin = pattern.mean() < _SPARSE_SHARE and len(unit) > _ALWAYS_DENSE
        self._thin = thin and self._interaction.rows is None
        if self._thin:
            self._contacts = np.flatnonzero(coupling.any(axis=1))
            self._loss = loss[np.ix_(self._contacts, self._contacts)]
        else:
            terms[0], pattern[:] = terms[0] + loss, True
        self._terms = np.array([each[pattern] for each in terms])
        if self._thin and not self._terms.imag.any():
            self._terms = self._terms.real.copy()
        ones = pattern.astype(self._terms.dtype)
        self._matrix = sparse.csr_array(ones) if self._thin else ones
        self._entries = self._matrix.data if self._thin else ones.reshape(-1)
        self._diagonal = np.flatnonzero(unit[pattern])[self._interaction.orbitals]

    def set(self, strengths: Array, potential: Array) -> None:
        self._entries[:] = np.append(1.0, strengths) @ self._terms
        if self._interaction.rows is None:
            self._entries[self._diagonal] += potential
        else:
            self._entries += self._interaction.term(potential).ravel()

    def times(self, columns: Array) -> Array:
        product: Array = (self._matrix @ columns.view(self._entries.dtype)).view(complex)
        if self._thin:
            product[self._contacts] += self._loss @ columns[self._contacts]
        return product
