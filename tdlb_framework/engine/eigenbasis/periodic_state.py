"""The periodic state under a periodic bias.

One period fixes it, because the equations are linear and diagonal, so that the sum over all
earlier periods is geometric.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..numerics import gauss_rules
from ..numerics.arrays import Array, blocks, mix
from ..numerics.fermi import decay
from .contractions import Contraction
from .equations import ModeEquations, State


def memory_exponent(equations: ModeEquations, bias_phase: Array, period: float) -> Array:
    """The logarithm of the factor that one period puts on s, given the phase each channel gains."""
    return 1j * bias_phase[:, None] - period / equations.inverse[:, None]


@dataclass(frozen=True)
class Piece:
    """A panel of the period: its offset, its length, and ψ at its nodes (nodes, channels)."""

    offset: float
    length: float
    angles: Array


class PeriodicState:
    """The periodic state from `start`, where s is `memory`, read out at the offsets `phases`.

    Attributes
    ----------
    values : the contraction at `phases`
    state : the periodic state at `start`
    mesh, bias_phase : the panels of the period, and the phase that each channel gains over it
    """

    def __init__(
        self,
        equations: ModeEquations,
        contraction: Contraction,
        memory: Array,
        start: float,
        period: float,
        phases: Array,
    ) -> None:
        self.equations, self.contraction, self.period = equations, contraction, period
        self.values: Array = np.zeros((len(phases), *contraction.shape), contraction.dtype)
        self.mesh: list[Piece] = []
        self.bias_phase = np.zeros(len(equations.channels))
        density = np.zeros((equations.size, equations.size), complex)
        order = np.argsort(phases)
        ordered, done, end = phases[order], 0, start + period
        for panel in equations.run(State(memory, density), equations.step_control(start, end), end):
            offset, length = panel.start - start, panel.table.length
            reached = len(order) if panel.last else int(ordered.searchsorted(offset + length))
            if reached > done:
                inside, done = order[done:reached], reached
                self.values[inside] = contraction.within(panel, phases[inside] - offset)
            self.mesh.append(Piece(offset, length, self.bias_phase + panel.phases[:-1]))
            self.bias_phase = self.bias_phase + panel.phases[-1]

        # That was one period's gain from Y = 0. All the earlier ones add a geometric series.
        energies = equations.energies
        lost = -np.expm1(-1j * period * (energies[:, None] - energies.conj()))
        np.divide(density, lost, out=density, where=lost != 0)
        self.state = State(memory, density)
        self.values += self.free(density, phases, np.arange(equations.size))

    def free(self, density: Array, times: Array, alive: Array) -> Array:
        """The contraction of e_j Y_jk e_k*. It is band-limited, so close times are interpolated."""
        equations, contraction = self.equations, self.contraction
        energies, order = equations.energies[alive], equations.rule.order
        subset = alive if len(alive) < equations.size else None

        def evaluate(points: Array) -> Array:
            values: Array = np.empty((len(points), *contraction.shape), contraction.dtype)
            for part in blocks(len(points), len(alive)):
                propagated = decay(1j * points[part, None] * energies)
                values[part] = contraction.free(density, propagated, subset)
            return values

        rate = math.hypot(np.ptp(energies.real), 2 * energies.imag.min())
        length = gauss_rules.reach(order, equations.accuracy) / max(
            rate, 1e-3 * equations.bandwidth
        )
        cells, index, counts = np.unique(times // length, return_inverse=True, return_counts=True)
        result: Array = np.empty((len(times), *contraction.shape), contraction.dtype)
        lonely = counts[index] <= order
        result[lonely] = evaluate(times[lonely])
        members, ends = np.argsort(index), np.cumsum(counts)
        for cell in np.flatnonzero(counts > order):
            values = evaluate(length * (cells[cell] + equations.rule.nodes))
            for part in blocks(counts[cell], order):
                inside = members[ends[cell] - counts[cell] :][part]
                carry = gauss_rules.interpolation(order, times[inside] / length - cells[cell])
                result[inside] = mix(carry, values)
        return result
