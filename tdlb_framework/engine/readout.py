"""Observables as linear maps of Y and p. Each method returns an array (times, ...)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np

from .arrays import Array, blocks, dagger, mix, real_times
from .fermi import decay
from .panels import interpolation
from .stepper import Panel, Stepper


class Traces:
    """A few numbers Re Σ_jk A_jk Y_jk + Im Σ_cj d_cj p_cj, at a cost of N² each.

    `weights` holds the Hermitian A, as (numbers, modes, modes).
    `direct` holds d, as (numbers, channels, modes).
    """

    dtype: type = float

    def __init__(self, stepper: Stepper, weights: Sequence[Array], direct: Array) -> None:
        self._stepper, self._weights, self._direct = stepper, weights, direct
        self.shape: tuple[int, ...] = (len(weights),)
        pairs = zip_longest(weights[::2], weights[1::2], fillvalue=np.zeros(1))
        self._paired: list[Array] = [0.5 * first + 0.5j * second for first, second in pairs]
        self.products = len(weights)  # matrix-vector products for one time

    def within(self, panel: Panel, offsets: Array) -> Array:
        """The values at `offsets` from the start of a panel."""
        assert panel.density is not None
        rule, table = self._stepper.rule, panel.table
        if table.kernels is None:
            kernels, share = self._kernels, table.length / self._stepper.longest
            if share != 1:
                kernels = real_times(rule.lag_interpolation(share * rule.lags), kernels)
            table.kernels = kernels.reshape(len(rule.lags) * len(self._weights), -1).view(float)
        # What enters within the panel is a convolution of p with the kernels.
        overlaps = table.kernels @ panel.amplitudes.reshape(rule.order, -1).view(float).T
        overlaps = overlaps.reshape(len(rule.lags), -1, rule.order).swapaxes(0, 1)
        convolution = rule.convolution.reshape(rule.order, -1)
        values = table.length * np.stack([convolution @ each.ravel() for each in overlaps], axis=1)
        values += self.direct(panel.amplitudes)
        # With strong damping only the sum of the two parts is smooth enough to interpolate.
        together = rule.depth or 2 * len(offsets) > rule.order
        if together:
            carry, turns = table.compressed
            if carry is None:
                values += self.free(panel.density, table.at_nodes)
            else:
                halves = real_times(carry, self._halves(panel.density, turns, None))
                values += self._close(halves, table.at_nodes)
        result = np.empty((len(offsets), len(self._weights)))
        for part in blocks(len(offsets), rule.order):
            result[part] = interpolation(rule.order, offsets[part] / table.length) @ values
        if not together:
            result += self.free(
                panel.density, decay(1j * offsets[:, None] * self._stepper.energies)
            )
        return result

    def direct(self, amplitudes: Array) -> Array:
        """The part that p (times, channels, modes) gives without passing through Y."""
        flat = self._direct.reshape(len(self._direct), -1)
        return (amplitudes.reshape(len(amplitudes), -1) @ flat.T).imag

    def free(self, density: Array, turns: Array, alive: Array | None = None) -> Array:
        """The values for Y_jk e_j e_k*, given Y and e (times, modes) on the modes `alive`."""
        return self._close(self._halves(density, turns, alive), turns)

    def _halves(self, density: Array, turns: Array, alive: Array | None) -> Array:
        """The sums over j. With Y + Y† for Y a trace is real, so one complex product gives two."""
        totals = np.zeros((len(self._paired), *turns.shape), complex)
        for first in range(0, len(density), 256):
            rows = slice(first, first + 256)
            band = np.conjugate(density[:, rows].T, order="C")
            band += density[rows]
            for total, weight in zip(totals, self._paired, strict=True):
                weight = weight[rows] if alive is None else weight[np.ix_(alive[rows], alive)]
                total += turns[:, rows] @ (weight * band)
        return totals

    def _close(self, halves: Array, turns: Array) -> Array:
        """The sums over k."""
        pairs = np.ascontiguousarray(np.vecdot(turns, halves).T)
        return pairs.view(float)[:, : len(self._weights)]

    def mixed(self, left: Array, right: Array, channel: int, alive: Array) -> Array:
        """The values for Y_jk = M_jk Σ_l left[t, l, j] right[t, l, k], with j in `alive`."""
        coupling = self._stepper.channels[channel].coupling
        coupling = np.broadcast_to(coupling, self._weights[0].shape)[alive]
        flat, other = left.reshape(-1, len(alive)), right.conj().reshape(len(left), -1).view(float)
        totals = ((flat @ (weight[alive] * coupling)) for weight in self._weights)
        return np.stack(
            [
                np.einsum("tk,tk->t", each.reshape(len(left), -1).view(float), other)
                for each in totals
            ],
            axis=1,
        )

    @cached_property
    def _kernels(self) -> Array:
        """The conjugate of κ_cj(s) = i Σ_k A_jk M_jk e^{−i(ε_j − ε_k*)s} over the longest panel."""
        stepper = self._stepper
        turns = decay(1j * stepper.longest * stepper.rule.lags[:, None] * stepper.energies)
        kernels = [
            1j * turns * (turns.conj() @ (weight * channel.coupling).T)
            for weight in self._weights
            for channel in stepper.channels
        ]
        return np.hstack(kernels).conj()


class Entries:
    """Any linear function of the whole matrix R (Y + Y†) R†, at a cost of N³ for each time.

    `reduce` takes a stack of matrices Y + Y† to a stack of results of the given `shape`.
    """

    dtype: type = complex

    def __init__(
        self, stepper: Stepper, reduce: Callable[[Array], Array], shape: tuple[int, ...]
    ) -> None:
        self._stepper, self._reduce, self.shape = stepper, reduce, shape
        self.products = stepper.size + stepper.rule.order

    def within(self, panel: Panel, offsets: Array) -> Array:
        """The values at `offsets` from the start of a panel."""
        rule, length = self._stepper.rule, panel.table.length
        if len(offsets) <= rule.order:
            return self._at(panel, offsets)
        values = self._at(panel, length * rule.nodes)
        return mix(interpolation(rule.order, offsets / length), values)

    def direct(self, amplitudes: Array) -> Array:
        """Nothing: ρ does not hold p."""
        return np.zeros((len(amplitudes), *self.shape))

    def free(self, density: Array, turns: Array, alive: Array | None = None) -> Array:
        """The values for Y_jk e_j e_k*, given Y and e (times, modes) on the modes `alive`."""
        size = self._stepper.size
        if alive is not None:
            narrow, density = density, np.zeros((size, size), complex)
            density[np.ix_(alive, alive)] = narrow
            turns = _widen(turns, alive, size)
        return self._collect(len(turns), lambda part: _turned(density, turns[part]))

    def mixed(self, left: Array, right: Array, channel: int, alive: Array) -> Array:
        """The values for Y_jk = M_jk Σ_l left[t, l, j] right[t, l, k], with j in `alive`."""
        coupling = self._stepper.channels[channel].coupling
        left = _widen(left, alive, self._stepper.size).swapaxes(1, 2)
        return self._collect(len(left), lambda part: coupling * (left[part] @ right[part]))

    def _at(self, panel: Panel, offsets: Array) -> Array:
        stepper, rule = self._stepper, self._stepper.rule
        amplitudes = panel.amplitudes.reshape(rule.order, -1)

        def density(part: slice) -> Array:
            assert panel.density is not None
            spans = offsets[part, None]
            total = _turned(panel.density, decay(1j * spans * stepper.energies))
            turns = decay(1j * (spans * rule.lags)[..., None] * stepper.energies)
            carry = interpolation(rule.order, spans * (1 - rule.lags) / panel.table.length)
            past = real_times(carry.reshape(-1, rule.order), amplitudes)
            past = past.reshape(*turns.shape[:2], -1, stepper.size)
            weighted = 1j * (spans * rule.lag_weights)[..., None] * turns
            for c, channel in enumerate(stepper.channels):
                source = (past[:, :, c] * weighted).swapaxes(1, 2)
                total += channel.coupling * (source @ turns.conj())
            return total

        return self._collect(len(offsets), density)

    def _collect(self, count: int, density: Callable[[slice], Array]) -> Array:
        stepper = self._stepper
        result = np.empty((count, *self.shape), complex)
        lags = len(stepper.rule.lags) * (stepper.rule.order + stepper.size * len(stepper.channels))
        for part in blocks(count, stepper.size**2 + lags, 2**17):
            half = density(part)
            result[part] = self._reduce(half + dagger(half))
        return result


Readout = Traces | Entries


def _turned(density: Array, turns: Array) -> Array:
    return turns[:, :, None] * density * turns.conj()[:, None, :]


def _widen(array: Array, alive: Array, size: int) -> Array:
    wide = np.zeros((*array.shape[:-1], size), complex)
    wide[..., alive] = array
    return wide
