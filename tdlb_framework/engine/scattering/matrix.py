"""The static scattering matrix between the channels of the leads, and rules to integrate it."""

import math
from collections.abc import Sequence

import numpy as np

from ..numerics.arrays import EPS, Array, blocks
from ..numerics.gauss_rules import gauss
from ..problem.problem import Basis


def amplitudes(bases: Sequence[Basis], energies: Array) -> Array:
    """W† G^r(E) W, of shape (energies, channels, channels). S = 1 − i times this."""
    channels = sum(len(each) for each in bases[0].modes.outward)
    total = np.zeros((len(energies), channels, channels), complex)
    for basis in bases:
        modes, size = basis.modes, basis.modes.bright
        outward = basis.weight * np.vstack(modes.outward)[:, :size]
        inward = np.hstack(modes.inward)[:size]
        narrow = size * channels**2 < 2**21
        residues = (
            (outward.T[:, :, None] * inward[:, None]).reshape(size, channels**2) if narrow else None
        )
        for part in blocks(len(energies), size * (1 if narrow else channels), 2**17):
            inverse = 1 / (energies[part, None] - modes.energies[:size])
            if residues is not None:
                total[part] += (inverse @ residues).reshape(len(inverse), channels, channels)
            else:
                total[part] += (outward * inverse[:, None]) @ inward
    return total


def membership(bases: Sequence[Basis]) -> Array:
    """1 where a channel belongs to a lead, as (leads, channels)."""
    ranks = [len(each) for each in bases[0].modes.outward]
    return np.repeat(np.eye(len(ranks)), ranks, axis=1)


def transmission(bases: Sequence[Basis], energies: Array) -> Array:
    """Σ |S_ab|² over the channels a of a lead and b of a source, as (energies, lead, source).

    Between two leads this is Tr[Γ_α G^r Γ_γ G^a]; on the diagonal it is the reflection.
    """
    member = membership(bases)
    result = np.empty((len(energies), len(member), len(member)))
    for part in blocks(len(energies), member.shape[1] ** 2):
        matrix = np.eye(member.shape[1]) - 1j * amplitudes(bases, energies[part])
        result[part] = member @ np.abs(matrix) ** 2 @ member.T
    return result


def resonances(bases: Sequence[Basis]) -> Array:
    """The poles of S that are wider than the rounding of their position."""
    poles = np.concatenate([basis.modes.energies[: basis.modes.bright] for basis in bases])
    return poles[poles.imag < -4 * EPS * bases[0].modes.norm]


def window_rule(
    bases: Sequence[Basis], beta: float, mu: float, edges: Array, accuracy: float
) -> tuple[Array, Array]:
    """Energies from μ, and weights, for products of S with Fermi functions that step at `edges`."""
    poles = np.append(resonances(bases) - mu, np.unique(edges) - 1j * np.pi / beta)
    return energy_rule(edges.min() - 75 / beta, edges.max() + 75 / beta, poles, accuracy)


def energy_rule(low: float, high: float, poles: Array, accuracy: float) -> tuple[Array, Array]:
    """A composite Gauss rule whose cells are shorter than the distance of any pole from them.

    A pole on the axis is a step at zero temperature, and becomes an edge.
    """
    steps = poles.real[(poles.imag == 0) & (poles.real > low) & (poles.real < high)]
    poles = poles[poles.imag != 0]
    edges = np.unique(np.append(steps, [low, high]))
    left, right = edges[:-1], edges[1:]
    cells = [np.empty((2, 0))]
    while len(left):
        middle = (left + right) / 2
        distance = np.full(len(left), np.inf)
        for part in blocks(len(left), len(poles)):
            distance[part] = np.abs(middle[part, None] - poles).min(axis=1, initial=np.inf)
        done = (right - left < distance) | (right - left < 8 * EPS * np.abs(middle))
        cells.append(np.stack([left[done], right[done]]))
        left, right = np.append(left[~done], middle[~done]), np.append(middle[~done], right[~done])
    left, right = np.hstack(cells)[:, :, None]
    nodes, weights = gauss(max(6, math.ceil(math.log(1 / accuracy) / 2.6) + 2))
    return (left + (right - left) * nodes).ravel(), ((right - left) * weights).ravel()
