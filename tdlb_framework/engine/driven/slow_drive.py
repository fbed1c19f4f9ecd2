"""Follows a smooth drive of low rank in the eigenbasis of the static device, in long steps.

With ρ = ρ_eq + R D R†, u = e^{iψ}, w = L W, and M(t) = L Σ_k f_k M_k R = M_l diag(f) M_r,

    da_l/dt = −(ν_l + iε) a_l − i M (A_l + a_l) + w (u* − 1),    A_l = w / (ν_l + iε)
    P = −Σ_l w_l [u (A_l + a_l) − A_l]
    dD/dt = −i(ε_j − ε_k*) D + X + X†,    X = −i M (L ρ_eq L† + D) − i w P†

Radau collocation lets levels far from μ follow the drive without resolving their phases. It is
diagonal in the modes, and M is iterated on, so a step costs N² × rank and not N³. The step follows
the problem's `spectrum`, and whoever states that checks the result.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ...checks import progress
from ...checks.limits import require_memory
from ...checks.matrices import support
from ..numerics.arrays import EPS, Array, dagger, mix
from ..problem.problem import Problem
from ..problem.quantities import Currents, Elements, Expectations, Quantity
from ..problem.requests import Estimate, InTime, Request
from ..signals.phase_integral import PhaseIntegral
from .poles import shortened

STAGES = 8  # even, so that they come in conjugate pairs; each two more cost a digit to rounding
_WINDING = 1.2  # the phase that a drive may wind in a step; an iteration gains about 4 over this
_ITERATIONS = 40
_STEPS_PER_STATE = 0.5  # past this, composing whole maps as `method` does is as quick
_ROUNDING = 1e4 * EPS  # of the transformation of the stages


def serves(problem: Problem, request: Request, accuracy: float) -> bool:
    """Whether this is a transient that needs few steps, with modes well enough conditioned."""
    if not (problem.spectrum and problem.drives and isinstance(request, InTime)):
        return False
    if request.steady or problem.quench or problem.reservoirs or request.times[-1] <= 0:
        return False
    few = _count_steps(problem, request.times[-1]) <= _STEPS_PER_STATE * len(problem.drives[0][0])
    return few and _rounding(problem) < 5 * accuracy


def _count_steps(problem: Problem, stop: float) -> int:
    """A polynomial misses J_n(ωh/2) of each frequency, which has only its weight in the result."""
    assert problem.spectrum
    frequencies, phases = problem.spectrum.frequencies, np.linspace(0.01, 1, 100) * STAGES
    allowed = problem.spectrum.accuracy * 10.0 ** np.arange(len(frequencies))
    resolved = phases[special.jv(STAGES, phases[1:]).searchsorted(allowed)]
    problem.survey(stop)
    height = sum(signal.peak for _, signal in problem.drives)
    return math.ceil(stop * max((frequencies / (2 * resolved)).max(), height / _WINDING))


def _rounding(problem: Problem) -> float:
    condition = problem.device.modes.condition
    return (_ROUNDING + EPS * condition) * condition


def solve(problem: Problem, request: Request, accuracy: float) -> Estimate:
    """A transient that this method `serves`, to the accuracy of the problem's spectrum."""
    assert problem.spectrum and isinstance(request, InTime)
    times, quantity, modes = request.times, request.quantity, problem.device.modes
    count, accuracy = _count_steps(problem, times[-1]), problem.spectrum.accuracy
    length, nodes = times[-1] / count, _radau()[0]
    equations, read = _Equations(problem, length, times[-1], accuracy), _readout(problem, quantity)
    ranks = [each.shape[1] for each in problem.device.couplings]
    instants = (length * (np.arange(count)[:, None] + nodes)).ravel().clip(max=times[-1])
    of_leads = [
        PhaseIntegral(bias, 0.0, times[-1], 1e-3 * accuracy).phase(0.0, instants)
        if bias
        else 0 * instants
        for bias in problem.biases
    ]
    phases = np.repeat(np.transpose(of_leads), ranks, axis=1).reshape(count, STAGES, -1)
    strengths = np.transpose([signal.values(instants) for _, signal in problem.drives])

    values: Array = np.zeros((len(times), *quantity.shape), quantity.dtype)
    edges = np.append(times.searchsorted(length * np.arange(count), "right"), len(times))
    for step, heights in enumerate(strengths.reshape(count, STAGES, -1)):
        progress.report(step / count)
        densities, amplitudes = equations.step(heights, phases[step])
        if len(inside := times[edges[step] : edges[step + 1]]):
            values[edges[step] : edges[step + 1]] = read(
                inside / length - step, densities, amplitudes
            )
    values += quantity.equilibrium(problem, modes)
    scale = quantity.gain
    if isinstance(quantity, Currents):
        scale = min(scale, quantity.norm * problem.device.channels * problem.amplitude)
    return Estimate(request.reduce(values), 0.0, EPS * modes.condition**2 * scale, scale)


def _factorised(matrix: Array, negligible: float) -> tuple[Array, Array]:
    """The eigenvalues of a Hermitian matrix that count, and their vectors (N, rank)."""
    states, block = support(matrix)
    levels, inside = np.linalg.eigh(block)
    kept = np.abs(levels) > negligible
    vectors = np.zeros((len(matrix), kept.sum()), complex)
    vectors[states] = inside[:, kept]
    return levels[kept], vectors


@cache
def _radau() -> tuple[Array, Array, Array, Array]:
    """The nodes in (0, 1], and d, T and T⁻¹ with T diag(d) T⁻¹ the derivative of what starts at 0.

    T⁻¹ takes a constant to ones. Stage i + STAGES/2 is the conjugate of stage i.
    """
    nodes = (1 + legendre.legroots(np.append(np.zeros(STAGES - 1), [-1.0, 1.0]))) / 2
    integrals = legendre.legint(np.eye(STAGES), lbnd=-1, scl=0.5)
    basis = legendre.legvander(2 * nodes - 1, STAGES)
    rates, vectors = np.linalg.eig(basis[:, :-1] @ np.linalg.inv(basis @ integrals))
    upper = rates.imag > 0
    vectors = np.hstack([vectors[:, upper], vectors[:, upper].conj()])
    vectors = vectors * np.linalg.solve(vectors, np.ones(STAGES))
    return nodes, np.append(rates[upper], rates[upper].conj()), vectors, np.linalg.inv(vectors)


class _Equations:
    """The state (a, D, P), and steps of one length. Stacks of stages are held times T⁻¹."""

    def __init__(self, problem: Problem, length: float, stop: float, accuracy: float) -> None:
        modes, self._length, self._accuracy = problem.device.modes, length, accuracy
        self._energies, self._inward = modes.energies - problem.mu, np.hstack(modes.inward)
        size = len(self._energies)
        strength = min(1.0, problem.amplitude * length)
        # A level of width γ at μ adds (γ t)² to the error, if the poles do not resolve it.
        poles = problem.fermi.poles(accuracy * strength, accuracy**0.5 / stop, problem.amplitude)
        poles = shortened(poles, 3 * accuracy * strength, max(modes.norm, problem.amplitude))
        columns = len(poles.rates) * self._inward.shape[1]
        require_memory(
            32 * STAGES * size * (size + columns), f"following {size:,} states", "raise tol"
        )
        self._weights, self._negligible = poles.weights, 0.1 * accuracy * strength / length
        self._decays = (poles.rates + 1j * self._energies[:, None])[:, :, None]
        self._resting = self._inward[:, None] / self._decays
        gaps = 1j * (self._energies[:, None] - self._energies.conj())
        self._responses = [1 / (rate / length + gaps) for rate in _radau()[1][: STAGES // 2]]

        factors = [_factorised(matrix, 1e-2 * accuracy) for matrix, _ in problem.drives]
        self._owner = np.repeat(np.arange(len(factors)), [len(each) for each, _ in factors])
        levels, vectors = (np.hstack(each) for each in zip(*factors, strict=True))
        self._left, self._right = modes.left @ vectors * levels, dagger(vectors) @ modes.right
        self._sea = dagger(vectors) @ problem.density(modes) @ dagger(modes.left)
        self._memory, self._density = 0 * self._resting, np.zeros((size, size), complex)
        self._amplitude = 0 * self._inward
        self._rounding = _rounding(problem)
        self._largest: dict[str, float] = {}

    def step(self, heights: Array, phases: Array) -> tuple[list[Array], Array]:
        """For f (stages, drives) and ψ (stages, channels): D and P, each at the start and then
        in its stages. Of the stages of D only the first half is given; the rest are adjoints."""
        _, rates, to_nodes, to_stages = _radau()
        rates, half = rates / self._length, STAGES // 2
        on = (np.abs(heights).max(axis=0) > self._negligible)[self._owner]
        heights, left, right = heights[:, self._owner[on], None], self._left[:, on], self._right[on]
        size, shape = len(left), self._memory.shape

        forcing = to_stages @ np.expm1(-1j * phases)
        memories = np.empty((STAGES, *shape), complex)

        def memory(pulls: Array) -> Array:
            for stage, (rate, each) in enumerate(zip(rates, memories, strict=True)):
                np.matmul(-1j * left, pulls[stage], out=each.reshape(size, -1))
                each += rate * self._memory
                each += (self._inward * forcing[stage])[:, None]
                each *= 1 / (rate + self._decays)
            return np.asarray(right @ memories.reshape(STAGES, size, -1))

        start, resting = (right @ each.reshape(size, -1) for each in (self._memory, self._resting))
        self._iterate("memory", memory, heights, start, resting)
        factors = np.exp(1j * phases)[:, None]
        amplitudes = (1 - factors) * (self._weights @ self._resting) - factors * mix(
            to_nodes, self._weights @ memories
        )
        emitted = mix(to_stages, dagger(amplitudes))

        densities = [self._density] * (1 + half)
        sources = -1j * np.hstack([left, self._inward])

        def density(pulls: Array) -> Array:
            rows, seen = np.concatenate([pulls, emitted], axis=1), np.empty_like(pulls)
            for stage, response in enumerate(self._responses):
                each = np.hstack([sources, dagger(rows[stage + half])]) @ np.vstack(
                    [rows[stage], dagger(sources)]
                )
                each += rates[stage] * self._density
                each *= response
                seen[stage], seen[stage + half] = right @ each, dagger(each @ dagger(right))
                densities[1 + stage] = each
            return seen

        self._iterate("density", density, heights, right @ self._density, self._sea[on])
        last = sum(weight * each for weight, each in zip(to_nodes[-1], densities[1:], strict=False))
        stages = np.concatenate([self._amplitude[None], mix(to_stages, amplitudes)])
        self._memory, self._density = (
            mix(to_nodes[-1:], memories)[0],
            last + dagger(np.asarray(last)),
        )
        self._amplitude = amplitudes[-1]
        return densities, stages

    def _iterate(
        self,
        name: str,
        respond: Callable[[Array], Array],
        heights: Array,
        seen: Array,
        resting: Array,
    ) -> None:
        """Solve for M_r times a deviation, given its response to f M_r times the whole."""
        _, _, to_nodes, to_stages = _radau()
        for _ in range(_ITERATIONS):
            if not seen.size:  # no drive is on
                respond(np.empty((STAGES, *seen.shape), complex))
                return
            response = respond(mix(to_stages, heights * (seen + resting)))
            before, seen = seen, mix(to_nodes, response)
            largest = self._largest[name] = max(
                self._largest.get(name, 0.0), float(np.linalg.norm(seen))
            )
            change = self._length * np.linalg.norm(heights * (seen - before))
            if change <= 3 * self._accuracy * largest + self._rounding * np.linalg.norm(resting):
                return
        raise ArithmeticError("the steps of the driven device did not converge")


def _readout(problem: Problem, quantity: Quantity) -> Callable[[Array, list[Array], Array], Array]:
    """The map from shares of a step, and its D and P, to the change of a quantity."""
    right, half = problem.device.modes.right, STAGES // 2
    nodes, _, to_nodes, _ = _radau()
    analysis = np.linalg.inv(legendre.legvander(2 * np.append(0.0, nodes) - 1, STAGES))
    analysis = np.hstack([analysis[:, :1], analysis[:, 1:] @ to_nodes])
    direct: list[Array] = []
    matrices = list(quantity.matrices) if isinstance(quantity, Expectations) else []
    if isinstance(quantity, Currents):
        for lead, w in enumerate(quantity.couplings):
            outward = dagger(w) if quantity.operator is None else dagger(w) @ quantity.operator
            matrices.append(
                quantity.exchange.get(lead, 0) - (w @ outward + dagger(w @ outward)) / 2
            )
            direct.append(outward @ right)
    weights = [dagger(right) @ each @ right for each in matrices]
    member = np.repeat(np.eye(len(direct)), [len(each) for each in direct], axis=0)

    def read(shares: Array, densities: list[Array], amplitudes: Array) -> Array:
        mixing = legendre.legvander(2 * shares - 1, STAGES) @ analysis
        halves = mixing[:, : 1 + half] * np.append(0.5, np.ones(half))
        if isinstance(quantity, Elements):
            stack = np.array(densities)
            each = (right @ mix(row[None], stack)[0] @ dagger(right) for row in halves)
            return np.array([(m + dagger(m))[quantity.rows, quantity.columns] for m in each])
        values = 2 * (halves @ [[np.vdot(w, d) for w in weights] for d in densities]).real
        if direct:
            values -= (
                2 * (mixing @ np.einsum("cj,sjc->sc", np.vstack(direct), amplitudes) @ member).imag
            )
        return np.asarray(values)

    return read
