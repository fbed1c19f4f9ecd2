"""Answers a request in time from the problem without its walls, and adds what the walls do.

They keep their equilibrium, which the modes of the whole device give exactly. Beyond that a far
state only turns and decays, d_f(t) = U(t) d_f(0), where its dark stand-in turns as V(t).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...checks.limits import require_memory
from ..device.modes import Device
from ..device.walls import Walls
from ..numerics.arrays import EPS, Array, dagger
from .near_problem import NearProblem, size
from .problem import Basis, Problem, norm_bound
from .quantities import Currents, Elements, Expectations, Quantity
from .requests import Estimate, InTime, Mean, Method, TwoTime


def solve(
    near: NearProblem, request: InTime | Mean | TwoTime, accuracy: float, method: Method
) -> tuple[Estimate, float]:
    """The estimate, and the part of its rounding error that is due to leaving the walls out."""
    if isinstance(request, TwoTime):
        estimate, error = _two_time(near, request, accuracy, method)
    else:
        estimate, error = _one_time(near, request, accuracy, method)
    return replace(estimate, rounding=estimate.rounding + error), error


def _one_time(
    near: NearProblem, request: InTime | Mean, accuracy: float, method: Method
) -> tuple[Estimate, float]:
    whole, walls, quantity = near.whole, near.new, request.quantity
    passing = isinstance(request, InTime) and not request.steady
    times = request.times if isinstance(request, InTime) and passing else np.full(1, np.inf)
    later, inner = times > 0, quantity
    if isinstance(quantity, Currents):
        inner = quantity.through(near.problem.device.couplings)
    added: Array = np.zeros((len(times), *quantity.shape), quantity.dtype)
    error = near.error(quantity, near.raised) if later.any() else 0.0
    if not isinstance(quantity, Currents) or not quantity.conserved or whole.sources:
        for problem, sign in ((whole, 1), (near.problem, -1)):
            for basis in problem.bases(accuracy):
                for modes, chosen in ((basis.initial, ~later), (basis.modes, later)):
                    if chosen.any():
                        added[chosen] += sign * basis.weight * quantity.equilibrium(problem, modes)

    asked = replace(request, quantity=inner)  # type: ignore[arg-type]
    if walls and passing and later.any() and whole.initial is not whole.device:
        assert isinstance(request, InTime)
        far = _FarStates(near, walls, accuracy, method)
        moved = near.raised or np.abs(far.excess[0]).max() > 1e-3 * accuracy
        # Walls that the quench leaves as they were hold the same at every time.
        instants = times[later] if moved else np.zeros(1)
        turns = far.propagators(instants, np.zeros(1))[:, 0]
        added[later] += far.left_over(quantity, instants, turns * moved)
        error += far.phase_error(quantity, float(times[-1]))
        if near.raised and isinstance(quantity, Elements):
            asked = _with_ringing(request, quantity, far, later, turns)
    estimate = method(near.problem, asked, accuracy)

    def reduced(values: Array) -> Array:
        if isinstance(request, Mean):
            return request.reduce(values[0])
        return request.reduce(np.broadcast_to(values, (len(request.times), *quantity.shape)))

    if isinstance(quantity, Currents):
        # The earliest times may have little weight in the answer. No symmetry cancels these signs.
        signs = np.cos(2.4 * np.arange(len(quantity.couplings)))
        early = reduced(np.outer(near.displacement(times), signs))
        error += quantity.norm * float(np.abs(early).max(initial=0))
    values = estimate.values + reduced(added) if added.any() else estimate.values
    if not isinstance(quantity, Currents):
        bases = whole.bases(accuracy)
        filling = max(whole.filling_error(each) for b in bases for each in (b.modes, b.initial))
        estimate = replace(estimate, rounding=estimate.rounding + quantity.gain * filling)
    return replace(estimate, values=values), error


def _with_ringing(
    request: InTime, quantity: Elements, far: "_FarStates", later: Array, turns: Array
) -> InTime:
    """The request, with the entries of ρ from which the ringing of a new wall is restored."""
    count, basis, support = len(quantity.rows), far.basis, far.support
    sites = np.union1d(np.union1d(quantity.rows, quantity.columns), support)
    rows, columns = (sites.searchsorted(each) for each in (quantity.rows, quantity.columns))
    wider = Elements(
        np.append(quantity.rows, np.repeat(support, len(sites))),
        np.append(quantity.columns, np.tile(sites, len(support))),
    )
    changes = far.changes(request.times[later], turns)

    def reduce(values: Array) -> Array:
        across = dagger(basis[support]) @ values[later, count:].reshape(
            -1, len(support), len(sites)
        )
        across = changes @ (across - across @ basis[sites] @ dagger(basis[sites]))
        result = values[:, :count].copy()
        result[later] += np.einsum("nf,tfn->tn", basis[quantity.rows], across[:, :, columns])
        result[later] += np.einsum("nf,tfn->tn", basis[quantity.columns], across[:, :, rows]).conj()
        return request.reduce(result)

    return InTime(wider, request.times, reduce)


def _two_time(
    near: NearProblem, request: TwoTime, accuracy: float, method: Method
) -> tuple[Estimate, float]:
    t1, t2, chosen, walls = request.t1, request.t2, request.orbitals, near.new
    start, stop = min(t1[0], t2[0]), max(t1[-1], t2[-1])
    rows, columns = np.repeat(chosen, len(chosen)), np.tile(chosen, len(chosen))
    rung = near.raised and start >= 0
    error = float(near.entry_errors(rows, columns, rung, True).max())
    if near.whole.initial is not near.whole.device and start < 0:
        # The far states are followed from the quench on, and not back through it.
        weights = [np.linalg.norm(w.far[chosen], axis=1).max() for w in (near.old, walls) if w]
        error += 2 * float(max(weights)) ** (1 if near.raised or near.lowered else 2)
    if walls is None:
        return method(near.problem, request, accuracy), error
    far = _FarStates(near, walls, accuracy, method, None if rung else chosen)
    if not far.basis.size:
        return method(near.problem, request, accuracy), error + far.neglected
    orbitals = np.append(chosen, np.setdiff1d(far.support, chosen)) if rung else chosen
    estimate = method(near.problem, replace(request, orbitals=orbitals), accuracy)
    values, count, basis = estimate.values, len(chosen), far.basis[orbitals]

    lags, identity = t1[:, None] - t2, np.eye(basis.shape[1])
    true, standing = (each - request.greater * identity for each in far.fillings)
    turns = far.propagators(t1, t2)
    own = np.where((lags >= 0)[:, :, None, None], turns @ true, true @ turns)
    own -= np.exp(-1j * lags[:, :, None] * far.levels)[..., None] * standing
    if near.whole.initial is not near.whole.device and start >= 0:
        first, second = (far.propagators(t, np.zeros(1))[:, 0] for t in (t1, t2))
        own += first[:, None] @ far.excess[0] @ dagger(second)
        own -= far.standing(t1)[:, None] @ far.excess[1] @ dagger(far.standing(t2))
        if rung:
            outside = np.eye(len(basis)) - basis @ dagger(basis)
            left = basis @ far.changes(t1, first) @ dagger(basis)
            right = dagger(basis @ far.changes(t2, second) @ dagger(basis))
            values = values + left[:, None] @ values @ outside + outside @ values @ right
    values = values[:, :, :count, :count] + 1j * basis[:count] @ own @ dagger(basis[:count])
    # Only a far state that is filled, or empty for G^>, shows its phase.
    weights = np.abs(basis[:count]) ** (1 if rung else 2)
    weights = weights * (1 if rung else np.abs(true.diagonal()))
    error += float((weights @ far.blur(stop - (0 if rung else start))).max()) + far.neglected
    return replace(estimate, values=values), error


class _FarStates:
    """The far states after the quench; with `orbitals`, only the groups that reach those."""

    def __init__(
        self, near: NearProblem, walls: Walls, accuracy: float, method: Method,
        orbitals: Array | None = None,
    ) -> None:  # fmt: skip
        self._near, self._accuracy, self._method = near, accuracy, method
        weights = [1.0 if orbitals is None else size(g.basis[orbitals]) ** 2 for g in walls.groups]
        kept = np.array(weights) > 1e-3 * accuracy / len(weights)
        self.neglected = 2 * float(np.sum(weights, where=~kept))
        self._groups = [group for group, keep in zip(walls.groups, kept, strict=True) if keep]
        counts = [len(group.sites) for group in walls.groups]
        states = np.repeat(kept, counts)
        self.basis, self.levels = walls.far[:, states], walls.levels()[states]
        self._centres = walls.centres[states]
        self.support = np.flatnonzero((np.abs(self.basis) > EPS).any(axis=1))
        # The equilibrium on them, and the excess of the initial state: true, then standing in.
        self.fillings, self.excess = [], []
        for problem in (near.whole, near.problem):
            bases = problem.bases(accuracy)
            old, new = (
                dagger(self.basis) @ each @ self.basis for each in _densities(problem, bases)
            )
            self.fillings.append(new)
            self.excess.append(old - new)

    def blur(self, time: float) -> Array:
        """The error in the phase of each state."""
        return np.minimum(2, 2 * EPS * np.abs(self._centres) * time)

    def standing(self, times: Array) -> Array:
        """V(t), as (times, f, f)."""
        return np.exp(-1j * times[:, None] * self.levels)[:, :, None] * np.eye(len(self.levels))

    def changes(self, times: Array, turns: Array) -> Array:
        """U V† − 1, given U."""
        return turns @ self.standing(-times) - np.eye(len(self.levels))

    def propagators(self, t1: Array, t2: Array) -> Array:
        """U(t1, t2), or U(t2, t1)† where t2 is the later, as (t1, t2, f, f)."""
        whole, lags = self._near.whole, (t1[:, None] - t2)[:, :, None, None]
        what = f"following {len(self.levels):,} walls over {lags.size:,} times"
        require_memory(80 * lags.size * len(self.levels) ** 2, what, "ask for fewer times")
        result, start = np.zeros((len(t1), len(t2), *2 * self.levels.shape), complex), 0
        for group in self._groups:
            basis, states = group.basis, slice(start, start := start + len(group.sites))
            couplings = [dagger(basis) @ each for each in whole.device.couplings]
            device = Device((group.block + dagger(group.block)) / 2 + 0j, couplings)
            drives = [(dagger(basis) @ matrix @ basis, signal) for matrix, signal in whole.drives]
            drives = [
                (m, f)
                for m, f in drives
                if norm_bound(m) * f.peak * self._near.stop > 1e-3 * self._accuracy
            ]
            own = Problem(device, device, [None] * len(couplings), drives, 0.0, 0.0, whole.fermi)
            if drives:
                greater, lesser = (
                    self._method(own, TwoTime(t1, t2, np.arange(basis.shape[1]), g), self._accuracy)
                    for g in (True, False)
                )
                turns = 1j * (greater.values - lesser.values)
            else:
                turns = np.sum(
                    [
                        (b.weight * b.modes.right * np.exp(-1j * abs(lags) * b.modes.energies))
                        @ b.modes.left
                        for b in own.bases(self._accuracy)
                    ],
                    axis=0,
                )
                turns = np.where(lags >= 0, turns, dagger(turns))
            result[:, :, states, states] = np.exp(-1j * group.centre * lags) * turns
        return result

    def _weights(self, quantity: Expectations | Currents) -> list[Array]:
        """The matrices whose traces with ρ on the far states give the quantity."""
        basis = self.basis
        if isinstance(quantity, Expectations):
            return [dagger(basis) @ each @ basis for each in quantity.matrices]
        turned = basis if quantity.operator is None else quantity.operator @ basis
        weights = [-(dagger(basis) @ w) @ (dagger(w) @ turned) for w in quantity.couplings]
        for lead, matrix in quantity.exchange.items():
            weights[lead] = weights[lead] + dagger(basis) @ matrix @ basis
        return weights

    def left_over(self, quantity: Quantity, times: Array, turns: Array) -> Array:
        """What the quench leaves on the far states, less that on their stand-ins."""
        standing = self.standing(times)
        true = turns @ self.excess[0] @ dagger(turns)
        change = true - standing @ self.excess[1] @ dagger(standing)
        if isinstance(quantity, Elements):
            rows, columns = self.basis[quantity.rows], self.basis[quantity.columns].conj()
            return np.stack([((rows @ each) * columns).sum(axis=1) for each in change])
        # The stand-ins are dark, and carry no current.
        change = true if isinstance(quantity, Currents) else change
        return np.einsum("nij,tji->tn", np.array(self._weights(quantity)), change).real

    def phase_error(self, quantity: Quantity, time: float) -> float:
        """The error from the rounding of the phases, against the near states and other groups."""
        blur, basis = self.blur(time), np.abs(self.basis)
        apart = np.add.outer(blur, blur) * (self._centres[:, None] != self._centres)
        apart = apart * np.abs(self.excess[0])
        if not isinstance(quantity, Elements):
            return max(float(np.sum(np.abs(each) * apart)) for each in self._weights(quantity))
        rows, columns = quantity.rows, quantity.columns
        outer = basis @ (blur * np.linalg.norm(self._near.ringing, axis=1))
        assert self._near.new is not None
        near = np.linalg.norm(self._near.new.near, axis=1)
        errors = outer[rows] * near[columns] + near[rows] * outer[columns]
        return float((errors + ((basis[rows] @ apart) * basis[columns]).sum(axis=1)).max())


def _densities(problem: Problem, bases: list[Basis]) -> Iterator[Array]:
    """The steady states before and after the quench."""
    yield (old := np.sum([b.weight * problem.density(b.initial) for b in bases], axis=0))
    if problem.initial is problem.device:
        yield old
    else:
        yield np.sum([b.weight * problem.density(b.modes) for b in bases], axis=0)
