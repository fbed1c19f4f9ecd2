"""Zero-frequency current noise under constant and periodic biases, from scattering theory.

    S_αβ = (1/π) Σ_γδ Σ_m ∫dE Tr[A^α_γδ(E) A^β_δγ(E')] (δ_m0 − N_δ(E, E')) N_γ(E', E)

for one spin, with E' = E + mΩ and A^α = P_α − S† P_α S. A driven lead is coherent between
sidebands: N_γ(E, E') = Σ_n c_n c*_{n+m} f(E − V_γ − nΩ), with the c_n of that lead.
"""

import math
from collections.abc import Sequence

import numpy as np

from . import scattering
from .arrays import EPS, Array, blocks, dagger
from .fermi import Exact
from .panels import gauss
from .problem import Basis
from .sidebands import Sidebands

MAX_LADDER = 20_000


def noise(
    bases: Sequence[Basis],
    fermi: Exact,
    mu: float,
    bands: Sequence[Sidebands],
    accuracy: float,
) -> Array:
    """S_αβ for one spin. Leads of commensurate frequencies must be given on a common Ω."""
    member = scattering.membership(bases)
    total = np.zeros((len(member), len(member)))
    thermal = (math.log(1 / accuracy) + 12) / fermi.beta
    energies = np.concatenate([band.energies for band in bands])
    low, high = energies.min() - thermal, energies.max() + thermal
    if high == low or not member.size:
        return total
    resonances = np.concatenate([b.modes.energies[: b.modes.bright] for b in bases]) - mu
    resonances = resonances[resonances.imag < -4 * EPS * bases[0].modes.norm]
    # Each resonance and each Fermi edge is a pole near the axis, which the rule is graded towards.
    order = max(6, math.ceil(math.log(1 / accuracy) / 2.6) + 2)

    def currents(points: Array) -> Array:
        """A^α at energies measured from μ, as (energies, leads, channels, channels)."""
        scattered = -1j * scattering.amplitudes(bases, points + mu)[:, None]
        leaving = member[:, :, None] * scattered
        return -(leaving + dagger(leaving) + dagger(scattered) @ leaving)

    edges = np.unique(energies) - 1j * np.pi / fermi.beta
    nodes, weights = _rule(low, high, np.append(resonances, edges), order)
    for part in blocks(len(nodes), member.size * member.shape[1] + len(energies)):
        filled, empty = (
            np.stack(
                [fermi.function(s * (nodes[part, None] - b.energies)) @ b.weights for b in bands]
            )
            for s in (1, -1)
        )
        factor = (filled.T @ member)[:, None, :, None] * (empty.T @ member)[:, None, None, :]
        matrices = currents(nodes[part])
        weighted = matrices * (factor * weights[part, None, None, None])
        total += np.einsum("eaij,ebij->ab", weighted, matrices.conj(), optimize=True).real

    for omega in {band.omega for band in bands} - {0.0}:
        leads = [a for a, band in enumerate(bands) if band.omega == omega]
        low = min(bands[a].energies[0] for a in leads) - thermal
        high = max(bands[a].energies[-1] for a in leads) + thermal
        rungs = math.ceil((high - low) / omega)
        if rungs > MAX_LADDER:
            raise ValueError(
                f"the noise of this bias spans {rungs:,} sidebands, and the limit is "
                f"{MAX_LADDER:,}; raise its frequency or tol"
            )
        # Fold the energies onto one zone: E = x + kΩ couples only to the same x.
        near = resonances[(resonances.real > low - omega) & (resonances.real < high + 2 * omega)]
        poles = np.append(near, [bands[a].mean - 1j * np.pi / fermi.beta for a in leads])
        poles = low + (poles.real - low) % omega + 1j * poles.imag
        poles = np.concatenate([poles - omega, poles, poles + omega])
        nodes, weights = _rule(low, low + omega, poles, order)
        for part in blocks(len(nodes), rungs * (rungs + member.size * member.shape[1])):
            ladder = nodes[part, None] + omega * np.arange(rungs)
            matrices = currents(ladder.ravel()).reshape(
                *ladder.shape, *member.shape, member.shape[1]
            )
            coherence = {a: _coherence(fermi, bands[a], ladder) for a in leads}
            for first in leads:
                for second in leads:
                    block = matrices[..., member[first] > 0, :][..., member[second] > 0]
                    pairs = coherence[second] * coherence[first].conj()
                    mixed = (pairs @ block.conj().reshape(*ladder.shape, -1)).reshape(block.shape)
                    block = block * weights[part, None, None, None, None]
                    total -= np.einsum("xkaij,xkbij->ab", block, mixed, optimize=True).real
    return (total + total.T) / (2 * np.pi)


def _coherence(fermi: Exact, band: Sidebands, ladder: Array) -> Array:
    """N(E_k, E_k') for k ≠ k', of shape (nodes, rungs, rungs).

    N = Σ_q c_{k−q} c*_{k'−q} f_q over the rungs q of the unbiased lead. The rungs far below
    μ, which are full at every node, are summed once.
    """
    rungs, count = ladder.shape[1], len(band.amplitudes)
    steps = np.arange(-count + 1, rungs)
    index = np.arange(rungs)[:, None] - steps
    spread = np.where((index >= 0) & (index < count), band.amplitudes[index % count], 0)
    filling = fermi.function(ladder[:, :1] + band.omega * steps - band.energies[0])
    full, used = filling.min(axis=0) == 1, filling.max(axis=0) > EPS**2
    partial = spread[:, used & ~full]
    result = (partial * filling[:, None, used & ~full]) @ dagger(partial)
    result += spread[:, full] @ dagger(spread[:, full])
    result[:, range(rungs), range(rungs)] = 0
    return result


def _rule(low: float, high: float, poles: Array, order: int) -> tuple[Array, Array]:
    """A composite Gauss rule whose cells are shorter than the distance of any pole from them.

    A pole on the axis is a step at zero temperature, and becomes an edge.
    """
    steps = poles.real[(poles.imag == 0) & (poles.real > low) & (poles.real < high)]
    poles = poles[poles.imag != 0]
    edges = np.unique(np.append(steps, [low, high]))
    left, right = edges[:-1], edges[1:]
    cells = []
    while len(left):
        middle = (left + right) / 2
        distance = np.full(len(left), np.inf)
        for part in blocks(len(left), len(poles)):
            distance[part] = np.abs(middle[part, None] - poles).min(axis=1, initial=np.inf)
        done = (right - left < distance) | (right - left < 8 * EPS * np.abs(middle))
        cells.append(np.stack([left[done], right[done]]))
        left, right = np.append(left[~done], middle[~done]), np.append(middle[~done], right[~done])
    left, right = np.hstack(cells)[:, :, None]
    nodes, weights = gauss(order)
    return (left + (right - left) * nodes).ravel(), ((right - left) * weights).ravel()
