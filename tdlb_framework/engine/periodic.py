"""The periodic state under a periodic bias.

One period fixes it, because the equations are linear and diagonal, so that the sum over all
earlier periods is geometric.
"""

import math
from dataclasses import dataclass

import numpy as np

from . import panels
from .arrays import Array, blocks, mix
from .fermi import decay
from .readout import Readout
from .stepper import State, Stepper


def memory_exponent(stepper: Stepper, turn: Array, period: float) -> Array:
    """The logarithm of the factor that one period puts on s, given the phase each channel gains."""
    return 1j * turn[:, None] - period / stepper.inverse[:, None]


@dataclass(frozen=True)
class Piece:
    """A panel of the period: its offset, its length, and ψ at its nodes (nodes, channels)."""

    offset: float
    length: float
    angles: Array


class Orbit:
    """The periodic state from `start`, where s is `memory`, read out at the offsets `phases`.

    Attributes
    ----------
    values : the readout at `phases`
    state : the periodic state at `start`
    mesh, turn : the panels of the period, and the phase that each channel gains over it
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
        self.stepper, self.readout, self.period = stepper, readout, period
        self.values: Array = np.zeros((len(phases), *readout.shape), readout.dtype)
        self.mesh: list[Piece] = []
        self.turn = np.zeros(len(stepper.channels))
        density = np.zeros((stepper.size, stepper.size), complex)
        order = np.argsort(phases)
        ordered, done, end = phases[order], 0, start + period
        for panel in stepper.run(State(memory, density), stepper.pacer(start, end), end):
            offset, length = panel.start - start, panel.table.length
            reached = len(order) if panel.last else int(ordered.searchsorted(offset + length))
            if reached > done:
                inside, done = order[done:reached], reached
                self.values[inside] = readout.within(panel, phases[inside] - offset)
            self.mesh.append(Piece(offset, length, self.turn + panel.phases[:-1]))
            self.turn = self.turn + panel.phases[-1]

        # That was one period's gain from Y = 0. All the earlier ones add a geometric series.
        energies = stepper.energies
        lost = -np.expm1(-1j * period * (energies[:, None] - energies.conj()))
        np.divide(density, lost, out=density, where=lost != 0)
        self.state = State(memory, density)
        self.values += self.free(density, phases, np.arange(stepper.size))

    def free(self, density: Array, times: Array, alive: Array) -> Array:
        """The readout of e_j Y_jk e_k*. It is band-limited, so crowded times are interpolated."""
        stepper, readout = self.stepper, self.readout
        energies, order = stepper.energies[alive], stepper.rule.order
        subset = alive if len(alive) < stepper.size else None

        def evaluate(points: Array) -> Array:
            values: Array = np.empty((len(points), *readout.shape), readout.dtype)
            for part in blocks(len(points), len(alive)):
                turns = decay(1j * points[part, None] * energies)
                values[part] = readout.free(density, turns, subset)
            return values

        rate = math.hypot(np.ptp(energies.real), 2 * energies.imag.min())
        length = panels.reach(order, stepper.accuracy) / max(rate, 1e-3 * stepper.bandwidth)
        cells, index, counts = np.unique(times // length, return_inverse=True, return_counts=True)
        result: Array = np.empty((len(times), *readout.shape), readout.dtype)
        lonely = counts[index] <= order
        result[lonely] = evaluate(times[lonely])
        members, ends = np.argsort(index), np.cumsum(counts)
        for cell in np.flatnonzero(counts > order):
            values = evaluate(length * (cells[cell] + stepper.rule.nodes))
            for part in blocks(counts[cell], order):
                inside = members[ends[cell] - counts[cell] :][part]
                carry = panels.interpolation(order, times[inside] / length - cells[cell])
                result[inside] = mix(carry, values)
        return result
