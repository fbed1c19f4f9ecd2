"""The closed form for a periodic bias: a periodic state, plus exponentials that die away.

One period fixes the periodic state, because the equations are linear and diagonal and the
sum over all earlier periods is geometric. What remains of the start is explicit. With t
measured from the end of a period, h = s − s_periodic there, and e_j = e^{−iε_j t},

    p_j(t)  = −u(t) e_j Σ_l w_l h_jl e^{−ν_l t}
    Y_jk(t) = e_j Y_jk(0) e_k* − i M_jk e_j Σ_l w_l h_jl b_kl(t)
    b_kl(t) = ∫₀^t e^{iε_k*(t − t')} u(t') e^{−ν_l t'} dt'

and b at any time follows from b within one period, by another geometric sum.
"""

import math
from collections.abc import Iterator

import numpy as np

from . import panels
from .arrays import Array, blocks, real_times
from .fermi import decay
from .readout import Readout
from .stepper import State, Stepper


def memory_excess(
    stepper: Stepper, earlier: Array, later: Array, turn: Array, period: float
) -> Array:
    """s − s_periodic at the end of a period, from s at its two ends and the phase gained."""
    exponent = 1j * turn[:, None] - period / stepper.inverse[:, None]
    return decay(-exponent) * (later - earlier) / np.expm1(exponent)


class Orbit:
    """The periodic state over [start, start + period], read out at the offsets `phases`.

    Attributes
    ----------
    values : the readout at `phases`
    density : the periodic Y at `start`
    """

    def __init__(
        self,
        stepper: Stepper,
        readout: Readout,
        memory: Array,
        start: float,
        period: float,
        phases: Array,
    ) -> None:
        self._stepper, self._readout, self.period, self._phases = stepper, readout, period, phases
        self._mesh: list[tuple[float, float, Array, Array]] = []
        self.values = np.zeros((len(phases), *readout.shape), readout.dtype)
        state = State(memory.copy(), np.zeros((stepper.size, stepper.size), complex))
        order = np.argsort(phases)
        ordered, done = phases[order], 0
        self._turn = np.zeros(len(stepper.channels))
        end = start + period
        for panel in stepper.run(state, stepper.pacer(start, end), end):
            offset, length = panel.start - start, panel.table.length
            reached = len(order) if panel.last else np.searchsorted(ordered, offset + length)
            inside, done = order[done:reached], max(done, int(reached))
            if len(inside):
                self.values[inside] = readout.within(panel, phases[inside] - offset)
            self._mesh.append((offset, length, self._turn + panel.phases[:-1], inside))
            self._turn = self._turn + panel.phases[-1]

        assert state.density is not None
        energies = stepper.energies
        lost = -np.expm1(-1j * period * (energies[:, None] - energies.conj()))
        self.density = np.divide(state.density, lost, out=state.density, where=lost != 0)
        self.values += self._free(self.density, phases, np.arange(stepper.size))

    def transient(self, excess: Array, density: Array, cycles: Array) -> Array:
        """What is left at start + cycles × period + phases, of h and of Y − Y_periodic at start.

        The times are taken in epochs that double in length. Each epoch starts from the
        closed form, without the poles and the modes that have died by then.
        """
        stepper, period = self._stepper, self.period
        negligible = min(0.01 * stepper.accuracy, 1e-13 * stepper.strength)
        sources = -stepper.poles.weights[:, None, None] * excess
        kept = np.flatnonzero(np.abs(sources).max(axis=(1, 2)) > negligible)
        sources, self._rates = sources[kept], stepper.poles.rates[kept]
        self._whole = np.zeros(sources.shape, complex)  # b after one period
        for _ in self._responses():
            pass

        result = np.zeros_like(self.values)
        origins = 2.0 ** np.floor(np.log2(cycles + 1)) - 1
        epochs = {}
        for origin in np.unique(origins):
            inside = np.flatnonzero(origins == origin)
            turns = decay(1j * origin * period * stepper.energies)
            alive = np.flatnonzero(np.abs(turns) > negligible / stepper.basis.condition**2)
            if not len(alive):
                continue
            moved = density[alive] * turns.conj()
            responses = self._after(np.array([origin]), np.arange(len(kept)))[0]
            for c, channel in enumerate(stepper.channels):
                coupling = np.broadcast_to(channel.coupling, density.shape)[alive]
                moved += 1j * coupling * (sources[:, c, alive].T @ responses[:, c])
            moved *= turns[alive, None]
            elapsed = (cycles[inside] - origin) * period + self._phases[inside]
            left = (
                sources[..., alive] * turns[alive] * self._powers(np.array([origin]))[0, ..., None]
            )
            live = np.flatnonzero(np.abs(left).max(axis=(1, 2), initial=0) > negligible)
            # While a pole lives, a live mode j also feeds the modes k that have died.
            columns = np.arange(stepper.size) if np.abs(
                np.delete(moved, alive, axis=1)
            ).max(initial=0) > negligible / stepper.size else alive  # fmt: skip
            square = np.zeros((len(columns), len(columns)), complex)
            square[np.searchsorted(columns, alive)] = moved[:, columns]
            result[inside] = self._free(square, elapsed, columns)
            if len(live):
                epochs[origin] = (left[live], live, alive)

        if epochs:
            for panel, responses in self._responses(np.isin(origins, list(epochs))):
                inside = panel[3]
                for origin in np.unique(origins[inside]):
                    if origin in epochs:
                        times = inside[origins[inside] == origin]
                        left, live, alive = epochs[origin]
                        for part in blocks(
                            len(times), left[:, 0].size + len(live) * responses[0, 0].size
                        ):
                            chosen = times[part]
                            result[chosen] += self._fed(
                                panel, responses, chosen, cycles[chosen] - origin, left, live, alive
                            )
        return result

    def _fed(
        self,
        panel: tuple[float, float, Array, Array],
        responses: Array,
        chosen: Array,
        cycles: Array,
        sources: Array,
        live: Array,
        alive: Array,
    ) -> Array:
        """The terms that hold h, at the outputs `chosen`, which all fall in one panel."""
        stepper, readout = self._stepper, self._readout
        offset, length, angles, _ = panel
        phases = self._phases[chosen]
        carry = panels.interpolation(stepper.rule.order, (phases - offset) / length)
        powers = self._powers(cycles)[:, live]
        turns = decay(1j * (cycles * self.period + phases)[:, None] * stepper.energies[alive])

        fading = powers * decay(phases[:, None] * self._rates[live])[..., None]
        fading *= np.exp(1j * (carry @ angles))[:, None]
        amplitudes = np.zeros((len(chosen), len(stepper.channels), stepper.size), complex)
        for c in range(len(stepper.channels)):
            amplitudes[:, c, alive] = (fading[:, :, c] @ sources[:, c]) * turns
        total = readout.direct(amplitudes).astype(readout.dtype)

        nodes = responses[:, live]
        right = real_times(carry, nodes.reshape(len(nodes), -1)).reshape(-1, *nodes.shape[1:])
        right *= powers[..., None]
        distinct, index = np.unique(cycles, return_inverse=True)
        returning = decay(-1j * phases[:, None] * stepper.energies.conj())
        right += self._after(distinct, live)[index] * returning[:, None, None]
        for c in range(len(stepper.channels)):
            total += readout.mixed(1j * sources[:, c] * turns[:, None], right[:, :, c], c, alive)
        return total

    def _powers(self, cycles: Array) -> Array:
        """u e^{−ν t} after whole periods, of shape (cycles, poles, channels)."""
        return decay(cycles[:, None, None] * (self.period * self._rates[:, None] - 1j * self._turn))

    def _after(self, cycles: Array, live: Array) -> Array:
        """b after whole periods, of shape (cycles, poles, channels, modes)."""
        own = 1j * self.period * self._stepper.energies.conj()
        fed = (1j * self._turn - self.period * self._rates[live, None])[..., None]
        return self._whole[live] * geometric_sum(own, fed, cycles)

    def _responses(
        self, wanted: Array | None = None
    ) -> Iterator[tuple[tuple[float, float, Array, Array], Array]]:
        """Integrate b over one period; yield it at the nodes of each panel with wanted outputs."""
        stepper, rule = self._stepper, self._stepper.rule
        response = np.zeros_like(self._whole).reshape(-1, stepper.size)
        for panel in self._mesh if len(response) else ():
            offset, length, angles, inside = panel
            table = stepper.table(length)
            fading = decay((offset + length * rule.nodes[:, None]) * self._rates)
            forcing = (fading[..., None] * np.exp(1j * angles)[:, None]).reshape(rule.order, -1)
            returning = length * table.at_lags.conj()
            if wanted is not None and wanted[inside].any():
                folded = real_times(rule.convolution.reshape(-1, rule.order), forcing)
                folded = folded.reshape(rule.order, len(rule.lags), -1).swapaxes(1, 2)
                nodes = (folded.reshape(-1, len(rule.lags)) @ returning).reshape(
                    -1, *response.shape
                )
                nodes += response * table.at_nodes.conj()[:, None]
                yield panel, nodes.reshape(rule.order, *self._whole.shape)
            past = real_times(rule.lag_weights[:, None] * rule.reversal, forcing)
            response = response * table.at_end.conj() + past.T @ returning
        self._whole = response.reshape(self._whole.shape)

    def _free(self, density: Array, times: Array, alive: Array) -> Array:
        """The readout of e_j Y_jk e_k*. It is band-limited, so crowded times are interpolated."""
        stepper, readout = self._stepper, self._readout
        energies, order = stepper.energies[alive], stepper.rule.order
        subset = alive if len(alive) < stepper.size else None

        def evaluate(points: Array) -> Array:
            values = np.empty((len(points), *readout.shape), readout.dtype)
            for part in blocks(len(points), len(alive)):
                turns = decay(1j * points[part, None] * energies)
                values[part] = readout.free(density, turns, subset)
            return values

        rate = math.hypot(np.ptp(energies.real), 2 * energies.imag.min())
        length = panels.reach(order, stepper.accuracy) / max(rate, 1e-3 * stepper.bandwidth)
        cells, index, counts = np.unique(times // length, return_inverse=True, return_counts=True)
        result = np.empty((len(times), *readout.shape), readout.dtype)
        lonely = counts[index] <= order
        result[lonely] = evaluate(times[lonely])
        members = np.split(np.argsort(index), np.cumsum(counts)[:-1]) if not lonely.all() else []
        for cell in np.flatnonzero(counts > order):
            values = evaluate(length * (cells[cell] + stepper.rule.nodes)).reshape(order, -1)
            for part in blocks(counts[cell], order):
                inside = members[cell][part]
                carry = panels.interpolation(order, times[inside] / length - cells[cell])
                result[inside] = real_times(carry, values).reshape(-1, *readout.shape)
        return result


def geometric_sum(first: Array, second: Array, counts: Array) -> Array:
    """Σ_{m<n} e^{(n−1−m)a} e^{mc} for each n in `counts`, also where e^a = e^c. Re a, Re c ≤ 0."""
    n = counts.reshape(-1, *[1] * max(first.ndim, second.ndim))
    gap = decay(-first) - decay(-second)
    close = np.abs(gap) < 1e-3
    total = (decay(-n * first) - decay(-n * second)) / np.where(close, 1, gap)
    if close.any():
        a, c = (np.broadcast_to(each, close.shape)[close] for each in (first, second))
        slow, fast = np.where(a.real > c.real, a, c), np.where(a.real > c.real, c, a)
        step = fast - slow
        step -= 2j * np.pi * np.round(step.imag / (2 * np.pi))
        step[step == 0] = -1e-100
        n = counts[:, None]
        total[:, close] = decay(-np.maximum(n - 1, 0) * slow) * np.expm1(n * step) / np.expm1(step)
    return total
