"""Y on a panel that is long against the spectrum.

Each part of p = π_j + e^{−i(ε_j − V̄)t} g_j drives a polynomial, and the rest is free:

    Y_jk(t) = σ_jk(t) + Σ_c M^c_jk e^{−i(ε_j − V̄_c)t} Z^c_jk(t) + e^{−iε_j t} Y⁰_jk e^{iε_k* t}

So Y is known at any time, however fast it oscillates. For most pairs σ is a short series in
1/(ε_j − ε_k*), and the few close ones are solved by collocation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import EPS, Array, blocks, mix, real_times
from ..numerics.fermi import decay
from ..numerics.gauss_rules import Rule, gauss, interpolation, reach
from .collocation import TERMS, Responses, inverse_powers, series_terms, unshifted
from .long_memory import LEAST_RADIUS, Amplitudes

_BAND = 2**12  # pairs in a band of rows, whose series stays in the cache
_WAVE_NODES = 128  # about one for each radian; with more, the interpolation itself gets dear


@dataclass(frozen=True)
class _Band:
    """σ on some rows of Y."""

    rows: slice
    couplings: Array  # M of the forced channels, (rows, channels, modes)
    powers: Array  # 1/z^{m+1} of the distant pairs, (rows, terms, modes)
    close: tuple[Array, Array]  # the other pairs, with rows counted within the band
    solutions: Array  # their σ in the modes of the collocation, (pairs, nodes)


def _resampled(read: Callable[[Array], Array], points: Array, degree: int, phase: float) -> Array:
    """Polynomials times waves of up to this phase on [0, 1], from fewer points if they crowd."""
    order, count = degree + _WAVE_NODES, math.ceil(phase / reach(_WAVE_NODES, EPS))
    if not 0 < 2 * order * count < len(points):
        return read(points)
    values = read(((np.arange(count)[:, None] + gauss(order)[0]) / count).ravel())
    values = values.reshape(count, order, -1)
    pieces = np.clip((count * points).astype(int), 0, count - 1)
    result = np.empty((len(points), values.shape[2]))
    for piece in range(count):
        inside = np.flatnonzero(pieces == piece)
        for part in blocks(len(inside), order):
            carry = interpolation(order, count * points[inside[part]] - piece)
            result[inside[part]] = carry @ values[piece]
    return result


class LongPanel:
    """An accepted long panel. `couplings` holds each channel's M, and `density` Y at the start.

    Attributes
    ----------
    phases : ψ − ψ(start) at the nodes and the end, (nodes + 1, channels)
    channels : p in each channel
    """

    def __init__(
        self,
        rule: Rule,
        energies: Array,
        couplings: Sequence[Array],
        start: float,
        length: float,
        phases: Array,
        channels: Sequence[Amplitudes],
        density: Array | None,
        accuracy: float,
    ) -> None:
        self.start, self.length, self.phases, self.channels = start, length, phases, channels
        self._rule, self._energies, self._accuracy = rule, energies, accuracy
        self._couplings = [np.broadcast_to(each, (len(energies),) * 2) for each in couplings]
        self._forced = [c for c, each in enumerate(channels) if each.smooth.any()]
        self._density = density
        size = max(np.abs(np.append(c.smooth, c.envelopes)).max() for c in channels)
        self._resolved = 0.01 * accuracy / max(float(size), 1e3 * accuracy)
        self._ends: Array | None = None  # σ at the start and the end, once a pass has found it

    def traces(self, weights: Sequence[Array], direct: Array, offsets: Array) -> Array:
        """Re Σ A_jk Y_jk + Im Σ d_cj p_cj as (offsets, numbers), less the part of Y⁰."""
        order, modes = self._rule.order, unshifted(self._rule.order)
        smooth = np.zeros((order, len(weights)))
        for c in self._forced:
            smooth += (self.channels[c].smooth @ direct[:, c].T).imag
        close = np.zeros((len(weights), order), complex)
        distant = np.zeros((len(self._energies), TERMS, len(self._forced), len(weights)), complex)
        for band in self._bands():
            local = np.stack([weight[band.rows] for weight in weights], axis=1)
            close += local[band.close[0], :, band.close[1]].T @ band.solutions
            products = (band.couplings[:, :, None] * local[:, None]).reshape(
                len(local), -1, local.shape[2]
            )
            sums = band.powers @ products.swapaxes(1, 2)
            distant[band.rows] = sums.reshape(-1, *distant.shape[1:])
        if self._forced:
            sums = self._series[0] @ distant.transpose(2, 0, 1, 3).reshape(-1, TERMS * len(weights))
            series = series_terms(order)[:-1] @ sums.real.reshape(order, TERMS, -1).swapaxes(0, 1)
            smooth += self._rule.synthesis @ series.sum(axis=0) + (modes.to_nodes @ close.T).real

        ringing = []
        for c, channel, responses in self._ringing:
            rows, coupling = channel.ringing, self._couplings[c][channel.ringing]
            sums = np.stack([responses.summed(each[rows] * coupling) for each in weights], axis=1)
            sums -= 1j * channel.envelopes[:, None] * direct[:, c, rows]
            ringing.append((channel.carriers, sums))
        widest = max((len(carriers) * len(weights) for carriers, _ in ringing), default=0)

        def read(points: Array) -> Array:
            result = np.empty((len(points), len(weights)))
            for part in blocks(len(points), order + widest):
                carry = interpolation(order, points[part])
                result[part] = carry @ smooth
                for carriers, sums in ringing:
                    turns = decay(points[part, None] * carriers)
                    result[part] += np.einsum("tnj,tj->tn", mix(carry, sums), turns).real
            return result

        phase = max((float(np.abs(carriers).max()) for carriers, _ in ringing), default=0.0)
        return _resampled(read, offsets / self.length, order, phase)

    def densities(self, offsets: Array) -> Array:
        """Y as (offsets, modes, modes)."""
        points, size = offsets / self.length, len(self._energies)
        total = np.zeros((len(points), size, size), complex)
        reading = self._reading(points)
        for band in self._bands():
            self._fill(total, band, *reading)
        for c, channel, responses in self._ringing:
            turns = decay(points[:, None] * channel.carriers)[:, :, None]
            rows = channel.ringing
            total[:, rows] += responses.at(points) * turns * self._couplings[c][rows]
        propagated = decay(1j * offsets[:, None] * self._energies)
        total += propagated[:, :, None] * self.free * propagated.conj()[:, None]
        return total

    @cached_property
    def free(self) -> Array:
        """Y⁰."""
        assert self._density is not None
        if self._ends is None:
            for _ in self._bands():
                pass
        assert self._ends is not None
        free = self._density - self._ends[0]
        for c, channel, responses in self._ringing:
            free[channel.ringing] += responses.free * self._couplings[c][channel.ringing]
        return free

    def cross(self) -> None:
        """Take Y to the panel's end, in place."""
        if (density := self._density) is None:
            return
        propagated = decay(1j * self.length * self._energies)
        np.multiply(self.free, propagated[:, None], out=density)
        density *= propagated.conj()
        assert self._ends is not None
        density += self._ends[1]
        for c, channel, responses in self._ringing:
            turns = decay(channel.carriers)[:, None]
            density[channel.ringing] += responses.end * turns * self._couplings[c][channel.ringing]

    @cached_property
    def _ringing(self) -> list[tuple[int, Amplitudes, Responses]]:
        """Z, in each channel that has a g. Its rate depends on k alone."""
        rates, resolved = -1j * self.length * self._energies.conj(), self._resolved
        return [
            (
                c,
                each,
                Responses(1j * self.length * each.envelopes, rates + 1j * each.winding, resolved),
            )
            for c, each in enumerate(self.channels)
            if len(each.ringing)
        ]

    @cached_property
    def _series(self) -> tuple[Array, Array]:
        """The Legendre coefficients of i h π, as (nodes, channels × modes).

        Also for each j, the |z| beyond which the first term left out is negligible.
        """
        smooth = np.hstack([self.channels[c].smooth for c in self._forced])
        series = real_times(self._rule.analysis, smooth)
        # Derivatives magnify the last coefficients most, and those may well be noise.
        tails = np.cumsum(np.abs(series[::-1]), axis=0)[::-1]
        series[tails < min(0.1 * self._accuracy, 1e-3 * tails[0].max())] = 0
        left_over = np.abs(real_times(series_terms(len(series))[-1], series))
        left_over = left_over.reshape(-1, len(self._energies)).sum(axis=0)
        radii = np.maximum(LEAST_RADIUS, (10 * left_over / self._accuracy) ** (1 / TERMS))
        return 1j * self.length * series, radii

    def _bands(self) -> Iterator[_Band]:
        """σ, a few rows at a time so that they stay in the cache. The first pass notes its ends."""
        size, modes = len(self._energies), unshifted(self._rule.order)
        ends = np.zeros((2, size, size), complex) if self._ends is None else None
        if self._forced:
            radii, reading = self._series[1], self._reading(np.array([0.0, 1.0]))
            smooth = np.stack([self.channels[c].smooth.T for c in self._forced], axis=1)
            sources = np.tensordot(smooth, 1j * self.length * modes.from_nodes.T, 1)
        for rows in blocks(size if self._forced else 0, size, _BAND):
            rates = 1j * self.length * (self._energies[rows, None] - self._energies.conj())
            beyond = np.abs(rates) > radii[rows, None]
            j, k = np.nonzero(~beyond)
            couplings = np.stack([self._couplings[c][rows] for c in self._forced], axis=1)
            forcing = (couplings[j, None, :, k] @ sources[rows][j])[:, 0]
            solutions, _ = modes.solve(rates[j, k], forcing, 0.0, self._resolved)
            powers = inverse_powers(rates, beyond, TERMS).swapaxes(0, 1)
            band = _Band(rows, couplings, powers, (j, k), solutions)
            if ends is not None:
                self._fill(ends, band, *reading)
            yield band
        self._ends = self._ends if ends is None else ends

    def _reading(self, points: Array) -> tuple[Array, Array]:
        """The series' terms as (modes, channels × points, terms); and the modes at the points."""
        order = self._rule.order
        carry = interpolation(order, points)
        modes = carry @ unshifted(order).to_nodes
        if not self._forced:
            return np.empty(0), modes
        rows = (carry @ self._rule.synthesis) @ series_terms(order)[:-1]
        terms = self._series[0].T @ rows.transpose(2, 1, 0).reshape(order, -1)
        terms = terms.reshape(len(self._forced), len(self._energies), -1).swapaxes(0, 1)
        return terms.reshape(len(self._energies), -1, TERMS), modes

    def _fill(self, total: Array, band: _Band, terms: Array, modes: Array) -> None:
        """Add σ on the band's rows to `total` (points, modes, modes)."""
        rows = total[:, band.rows]
        series = terms[band.rows] @ band.powers
        series = series.reshape(len(series), len(self._forced), len(total), -1)
        series *= band.couplings[:, :, None]
        rows += series.sum(axis=1).swapaxes(0, 1)
        rows[:, *band.close] += modes @ band.solutions.T
