"""Reads a quantity off a walk through time, directly or by interpolation between a few times."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ...checks import progress
from ..numerics.arrays import EPS, Array, blocks, dagger, mix
from ..problem.quantities import Currents, Elements, Quantity
from .equations import SiteEquations, Stretch
from .evolution import Evolution

_NODES = 64  # Chebyshev points of a cell; they include its ends, where a fast decay would show
_MAP_COST = 6  # of the rows of a map, against that of applying them to one state
_BATCH_NUMBERS = 2**18


class Readout:
    """A quantity as a function of Q†σQ and Q†A_l, for the fewest `rows` Q†.

    I_α = 2 Im Tr[W_α† O P_α] + Tr[(B_α − {O, Γ_α}/2) σ], with P = Σ_l w_l A_l.

    Attributes
    ----------
    gain : a bound on the error of the quantity, for a unit error in σ and in P/W
    """

    def __init__(self, equations: SiteEquations, quantity: Quantity) -> None:
        self.quantity, self.equations, self.gain = quantity, equations, quantity.gain
        self._flows = isinstance(quantity, Currents)
        coupling, size = equations.coupling, len(equations.coupling)
        if isinstance(quantity, Elements):
            orbitals, index = np.unique([quantity.rows, quantity.columns], return_inverse=True)
            self.rows, self._index = np.eye(size)[orbitals], index.reshape(2, -1)
            self._constant = 0.5 * (quantity.rows == quantity.columns)
            return
        weighted = coupling[:, :0]
        if isinstance(quantity, Currents):
            weighted = coupling if quantity.operator is None else quantity.operator @ coupling
            matrices = []
            for lead, member in enumerate(equations.member):
                half = -0.5 * (weighted * member) @ dagger(coupling)
                matrices.append(half + dagger(half) + quantity.exchange.get(lead, 0))
        else:
            matrices = list(quantity.matrices)
        self.rows = _span([*matrices, weighted])
        reduced = np.array([self.rows @ each @ dagger(self.rows) for each in matrices])
        self._matrices = reduced.swapaxes(1, 2).reshape(len(reduced), -1)
        self._inflow = (self.rows @ weighted).conj()
        # A commutator has no trace, and that of Γ is in the equation for σ.
        self._constant = 0.5 * np.array([np.trace(each).real for each in matrices])
        if isinstance(quantity, Currents):
            self._constant *= 0
            flows = np.abs(np.linalg.eigvalsh(reduced)).sum(axis=1)
            self.gain = min(self.gain, 2 * float(flows.max()))

    def __call__(self, rows: Evolution) -> Array:
        """The values, as (batch, ...), in states of which these are the rows."""
        summed = self.equations.poles.weights @ rows.memory if self._flows else rows.gain
        return self.linear(rows.gain, summed) + self._constant

    def linear(self, densities: Array, summed: Array) -> Array:
        """What Q†σQ (..., q, q) and Q†P (..., q, channels) add to the values."""
        if isinstance(self.quantity, Elements):
            return densities[..., self._index[0], self._index[1]]
        values = np.inner(densities.reshape(*densities.shape[:-2], -1), self._matrices).real
        if self._flows:
            values += 2 * (summed * self._inflow).sum(axis=-2).imag @ self.equations.member.T
        return values

    def of_state(self, state: Evolution) -> Array:
        """The values in one whole state."""
        density = self.rows @ state.gain[0] @ dagger(self.rows)
        return self(Evolution.state(density, np.tensordot(self.rows, state.memory[0], 1)))[0]


def _span(matrices: Sequence[Array]) -> Array:
    """Orthonormal rows Q† whose Q spans the columns of all these matrices."""
    size = len(matrices[0])
    stack = np.hstack([each / (np.abs(each).max(initial=0) or 1) for each in matrices])
    support = np.flatnonzero(stack.any(axis=1)) if stack.any() else np.zeros(1, int)
    stack, rng = stack[support], np.random.default_rng(0)
    rank = 32
    while 2 * rank < len(support):  # a sketch finds a low rank without an SVD of everything
        vectors, sizes, _ = np.linalg.svd(stack @ rng.normal(size=(stack.shape[1], rank)), False)
        if sizes[-8] < 16 * EPS * sizes[0]:
            break
        rank *= 2
    else:
        vectors, sizes, _ = np.linalg.svd(stack, full_matrices=False)
    kept = sizes >= 16 * EPS * sizes[0]
    rows = np.zeros((kept.sum(), size), complex)
    rows[:, support] = dagger(vectors[:, kept])
    return rows


def read(
    readout: Readout,
    stretches: Iterable[Stretch],
    times: Array,
    states: Evolution | None = None,
    index: Array | None = None,
    smooth: bool = False,
) -> Array:
    """The quantity at sorted `times` within the stretches, as (times, ...).

    Stretches that follow on a map need the `states` before it, and for each time its `index`
    among them. Unless the quantity is known to be `smooth`, the first cell is short.
    """
    quantity = readout.quantity
    result: Array = np.empty((len(times), *quantity.shape), quantity.dtype)
    index = np.zeros(len(times), int) if index is None else index
    done, length = 0, np.inf if smooth else 0.0
    for stretch in stretches:
        cells = _Cells(readout, stretch, states)
        end = int(times.searchsorted(stretch.end, "right"))
        while done < end:
            cell = slice(done, min(end, int(times.searchsorted(times[done] + length, "right"))))
            length = min(length, times[end - 1] - times[done]) if cell.stop < end else length
            width, present = times[cell.stop - 1] - times[done], len(np.unique(index[cell]))
            direct = _MAP_COST * len(np.unique(times[cell])) + cell.stop - done
            if direct < 1.5 * _NODES * (_MAP_COST + present) or not width:
                cell = slice(done, min(end, max(cell.stop, done + _NODES // 4)))
                result[cell] = cells.directly(times[cell], index[cell])
                length = max(1.5 * length, 32 * (times[cell.stop - 1] - times[done]))
            elif needed := cells.interpolate(times[cell], index[cell], result[cell]):
                length = width * min(4.0, max(0.9, (0.88 * _NODES / needed) ** 1.1))
            else:
                length = width / 2
                continue
            done = cell.stop
            progress.report(done / len(times))
    return result


class _Cells:
    """The two ways to read the times of one cell."""

    def __init__(self, readout: Readout, stretch: Stretch, states: Evolution | None) -> None:
        self._readout, self._stretch, self._states = readout, stretch, states
        self._poles = readout.equations.poles
        size, channels = readout.equations.coupling.shape
        self._numbers = len(readout.rows) * (size + len(self._poles.rates) * channels)

    def _evaluate(self, times: Array, apply: Callable[[Evolution, slice], Array]) -> Array:
        parts = blocks(len(times), self._numbers, _BATCH_NUMBERS)
        rows = self._readout.rows
        return np.concatenate([apply(self._stretch.at(times[part], rows), part) for part in parts])

    def directly(self, times: Array, index: Array) -> Array:
        distinct, which = np.unique(times, return_inverse=True)

        def apply(rows: Evolution, part: slice) -> Array:
            inside = np.flatnonzero((which >= part.start) & (which < part.stop))
            values = []
            for some in blocks(len(inside), self._numbers, _BATCH_NUMBERS):
                each = rows[which[inside[some]] - part.start]
                if self._states is not None:
                    each = each.after_each(self._states, index[inside[some]], self._poles)
                values.append(self._readout(each))
            return np.concatenate(values)

        return self._evaluate(distinct, apply)

    def interpolate(self, times: Array, index: Array, result: Array) -> int:
        """Fill `result`, and return how many nodes that needed; 0 if there are too few."""
        states, readout = self._states, self._readout
        present, which = np.unique(index, return_inverse=True)
        points, analysis = _chebyshev()

        if states is not None:
            densities, changes, common, shared = self._split(states[present])

        def apply(rows: Evolution, _: slice) -> Array:
            values = readout(rows)[:, None]
            if states is None:
                return values
            gain, summed = rows.response_to_memories(changes, self._poles)
            gain += rows.response_to_densities(densities)
            more_gain, more_summed = rows.response_to_memories(common, self._poles)
            return values + readout.linear(gain + shared * more_gain, summed + shared * more_summed)

        width = times[-1] - times[0]
        series = mix(analysis, self._evaluate(times[0] + width * (points + 1) / 2, apply))
        sizes = np.abs(series).reshape(_NODES, -1).max(axis=1)
        allowed = readout.gain * max(readout.equations.accuracy / 4, 64 * EPS)
        needed = int(np.flatnonzero(sizes > allowed).max(initial=0)) + 1
        if needed > _NODES - 4:
            return 0
        for part in blocks(len(times), _NODES):
            weights = chebyshev.chebvander(2 * (times[part] - times[0]) / width - 1, _NODES - 1)
            for state in np.unique(which[part]):
                chosen = which[part] == state
                result[part][chosen] = mix(weights[chosen], series[:, state])
        return needed

    def _split(self, states: Evolution) -> tuple[Array, Array, Array, Array]:
        """σ; the memories less a common one, in the slow poles where they differ; that one.

        Last comes 1 for each state that holds it. The first period's does not: it is zero.
        """
        equations, memory = self._readout.equations, states.memory
        shared = np.reshape(memory.any(axis=(1, 2, 3)), (-1, 1, 1))
        changes = memory - shared[..., None] * memory[-1]
        sizes = np.abs(self._poles.weights) * np.abs(changes).max(axis=(0, 1, 3), initial=0)
        negligible = 0.01 * equations.accuracy * np.abs(equations.coupling).max(initial=0)
        held = int(np.flatnonzero(sizes > negligible).max(initial=-1)) + 1
        return states.gain, changes[:, :, :held].swapaxes(0, 1).copy(), memory[-1][:, None], shared


@cache
def _chebyshev() -> tuple[Array, Array]:
    """Points in [−1, 1], and the matrix from values at them to coefficients."""
    points = chebyshev.chebpts2(_NODES)
    return points, np.linalg.inv(chebyshev.chebvander(points, _NODES - 1))
