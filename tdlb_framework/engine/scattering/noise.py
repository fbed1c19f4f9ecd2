"""Zero-frequency current noise under constant and periodic biases, from scattering theory.

    S_αβ = (1/π) Σ_γδ Σ_m ∫dE Tr[A^α_γδ(E) A^β_δγ(E')] (δ_m0 − N_δ(E, E')) N_γ(E', E)

for one spin, with E' = E + mΩ and A^α = P_α − S† P_α S. A driven lead is coherent between
sidebands: N_γ(E, E') = Σ_n c_n c*_{n+m} f(E − V_γ − nΩ), with the c_n of that lead.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..numerics.arrays import EPS, Array, blocks, dagger
from ..numerics.fermi import Exact
from ..problem.problem import Basis
from ..signals.sidebands import Sidebands
from . import matrix

MAX_LADDER = 5000


def noise(
    bases: Sequence[Basis], fermi: Exact, mu: float, bands: Sequence[Sidebands], accuracy: float
) -> tuple[Array, float]:
    """S_αβ for one spin, and the error from the sidebands that were dropped.

    Leads of commensurate frequencies must be given on a common Ω. Coherence is linear in
    a small c_n, so it needs the sidebands down to the weight accuracy². A jump has too many
    of those: its tail is cut earlier, and the error is read off a still earlier cut.
    """
    fine, coarse, cut = [], [], False
    for band in bands:
        weight = accuracy**2
        while len((band := band.without(weight)).amplitudes) > 400 and weight < accuracy / 2:
            weight = min(8 * weight, accuracy / 2)
        cut = cut or weight > accuracy**2
        fine.append(band)
        coarse.append(band.without(8 * weight))
    result = _integral(bases, fermi, mu, fine, accuracy)
    rough = _integral(bases, fermi, mu, coarse, accuracy) if cut else result
    return result, float(np.abs(result - rough).max())


def _integral(
    bases: Sequence[Basis], fermi: Exact, mu: float, bands: Sequence[Sidebands], accuracy: float
) -> Array:
    member = matrix.membership(bases)
    total = np.zeros((len(member), len(member)))
    thermal = (math.log(1 / accuracy) + 12) / fermi.beta
    energies = np.concatenate([band.energies for band in bands])
    nodes, weights = matrix.window_rule(bases, fermi.beta, mu, energies, accuracy)
    if not len(nodes) or not member.size:
        return total
    resonances = matrix.resonances(bases) - mu

    def currents(points: Array) -> Array:
        """A^α at energies measured from μ, as (energies, leads, channels, channels)."""
        scattered = -1j * matrix.amplitudes(bases, points + mu)[:, None]
        leaving = member[:, :, None] * scattered
        return -(leaving + dagger(leaving) + dagger(scattered) @ leaving)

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
        nodes, weights = matrix.energy_rule(low, low + omega, poles, accuracy)
        coherences = {a: _Coherence(fermi, bands[a], low, rungs) for a in leads}
        for part in blocks(len(nodes), rungs * (rungs + member.size * member.shape[1])):
            ladder = nodes[part, None] + omega * np.arange(rungs)
            matrices = currents(ladder.ravel()).reshape(
                *ladder.shape, *member.shape, member.shape[1]
            )
            coherence = {a: each(nodes[part]) for a, each in coherences.items()}
            for first in leads:
                for second in leads:
                    block = matrices[..., member[first] > 0, :][..., member[second] > 0]
                    pairs = coherence[second] * coherence[first].conj()
                    mixed = (pairs @ block.conj().reshape(*ladder.shape, -1)).reshape(block.shape)
                    block = block * weights[part, None, None, None, None]
                    total -= np.einsum("xkaij,xkbij->ab", block, mixed, optimize=True).real
    return (total + total.T) / (2 * np.pi)


class _Coherence:
    """N(E_k, E_k') for k ≠ k', on the ladder E_k = x + kΩ with x in the zone above `low`.

    N = Σ_q c_{k−q} c*_{k'−q} f_q over the rungs q of the unbiased lead. Those far below μ
    are full at every x, and are summed once.
    """

    def __init__(self, fermi: Exact, band: Sidebands, low: float, rungs: int) -> None:
        count, steps = len(band.amplitudes), np.arange(1 - len(band.amplitudes), rungs)
        offsets = band.omega * steps - band.energies[0]
        full = fermi.function(offsets + low + 1.001 * band.omega) == 1
        partial = ~full & (fermi.function(offsets + low - 0.001 * band.omega) > EPS)
        self._fermi, self._offsets = fermi, offsets[partial]

        def spread(index: Array) -> Array:
            return np.where((index >= 0) & (index < count), band.amplitudes[index % count], 0)

        self._partial = spread(np.arange(rungs)[:, None] - steps[partial])
        # Moving both energies down one rung adds one more full rung to the sum.
        top = spread(np.arange(rungs + count) - steps[full].max(initial=-count))
        self._full = np.empty((rungs, rungs), complex)
        row = np.zeros(rungs + count + 1, complex)
        for k in reversed(range(len(top))):
            row[:-1] = row[1:] + top[k] * top.conj()
            if k < rungs:
                self._full[k] = row[:rungs]

    def __call__(self, points: Array) -> Array:
        """N at these x, as (points, rungs, rungs)."""
        filling = self._fermi.function(points[:, None, None] + self._offsets)
        result = (self._partial * filling) @ dagger(self._partial)
        result += self._full
        diagonal = np.arange(len(self._full))
        result[:, diagonal, diagonal] = 0
        return result
