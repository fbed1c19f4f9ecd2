"""The long-time average of the lead currents, without integrating over time or energy.

    I_α = Σ_γ Σ_n |c_n^γ|² J_αγ(V_γ + nΩ_γ)

J_αγ(V) is the static current in lead α when lead γ alone is shifted by V. It depends on
neither the phase nor the amplitude of a bias, so a sweep computes it once.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..device.modes import Modes
from ..numerics.arrays import EPS, Array, blocks, dagger
from ..numerics.fermi import Exact, Fermi
from ..problem.problem import Basis
from ..signals.sidebands import Sidebands
from . import matrix

_KEPT = 32  # tables of J held for one frequency


def dc_current(
    bases: Sequence[Basis], fermi: Fermi, mu: float, bands: Sequence[Sidebands], accuracy: float
) -> tuple[Array, float]:
    """The current of one spin from each lead, and the size of its rounding error."""
    total, rounding, strength = np.zeros(len(bands)), 0.0, 0.0
    for basis in bases:
        for lead, band in enumerate(bands):
            if band.mean or band.omega:
                first, table = _table(basis.modes, fermi, mu, band)
                start = band.first - first
                sums = band.weights @ table[start : start + len(band.amplitudes), lead]
                total += basis.weight * sums[:-2]
                strength += sums[-2]
                rounding += 4 * EPS * sums[-1] * basis.condition
    # Behind a thick barrier the terms of J cancel to their rounding, and those of T do not.
    if (
        rounding > 10 * accuracy * strength
        and rounding > 1e-12 * strength
        and isinstance(fermi, Exact)
    ):
        total, strength = _by_quadrature(bases, fermi, mu, bands, accuracy)
        rounding = 4 * EPS * strength + math.sqrt(4 * EPS * rounding * strength)
    return total, rounding


def _by_quadrature(
    bases: Sequence[Basis], fermi: Exact, mu: float, bands: Sequence[Sidebands], accuracy: float
) -> tuple[Array, float]:
    """(1/2π) ∫dE Σ_γ T_αγ (F_α − F_γ), and the size of its largest term."""
    edges = np.append(np.concatenate([band.energies for band in bands]), 0.0)
    nodes, weights = matrix.window_rule(bases, fermi.beta, mu, edges, accuracy)
    flows, sizes = np.zeros((2, len(bands), len(bands)))
    for part in blocks(len(nodes), len(edges) + len(bands) ** 2):
        through = matrix.transmission(bases, nodes[part] + mu) * (1 - np.eye(len(bands)))
        for source, band in enumerate(bands):
            gain = weights[part] * (fermi.surplus(nodes[part], band.energies) @ band.weights)
            flows[:, source] += gain @ through[:, :, source]
            sizes[:, source] += np.abs(gain) @ through[:, :, source]
    return (flows.sum(axis=0) - flows.sum(axis=1)) / (2 * np.pi), float(sizes.max())


def _table(modes: Modes, fermi: Fermi, mu: float, band: Sidebands) -> tuple[int, Array]:
    """J at V + nΩ for n from the first value on, as (n, γ, α).

    Two more α follow: the largest |J|, and the sum of the sizes of its terms.
    """
    key, memo = (fermi.key, mu, band.omega), modes.memo.setdefault("dc", {})
    tables = memo.get(key, [])
    last = band.first + len(band.amplitudes)
    for mean, first, table in tables:
        if (
            abs(mean - band.mean) <= band.blur
            and first <= band.first
            and last <= first + len(table)
        ):
            return first, table
    margin = 4 if band.omega else 0
    first = band.first - margin
    shifts = band.mean + band.omega * np.arange(first, last + margin)
    weights, sizes = _weights(modes)
    leads = len(weights)
    energies = modes.energies[: modes.bright] - mu
    table = np.empty((len(shifts), leads, leads + 2))
    for part in blocks(len(shifts), modes.bright, 2**14):
        change = fermi.change(energies, shifts[part])
        sums = (change @ weights.reshape(leads * leads, -1).T).imag
        table[part, :, :-2] = sums.reshape(-1, leads, leads)
        table[part, :, -2] = np.abs(table[part, :, :-2]).max(axis=2)
        table[part, :, -1] = np.abs(change) @ sizes
    if len(memo) >= 8 and key not in memo:
        memo.clear()
    if table.size < 2**20:
        memo[key] = [(band.mean, first, table), *tables[: _KEPT - 1]]
    return first, table


def _weights(modes: Modes) -> tuple[Array, Array]:
    """Z[γ, α, j] with J_αγ(V) = Im Σ_j Z [F(ε_j − V) − F(ε_j)], and the sizes of its terms.

    For α ≠ γ, Z = −2 Σ_k (R†Γ_αR)_kj (LΓ_γL†)_jk / (ε_j − ε_k*). What a biased lead
    gives, the others take, which fixes α = γ without cancelling a large reflection.
    """
    if "dc weights" not in modes.memo:
        size, leads = modes.bright, len(modes.inward)
        energies = modes.energies[:size]
        weights = np.zeros((leads, leads, size), complex)
        sizes = np.zeros((size, leads))
        for rows in blocks(size, size, 2**18):
            inverse = 1 / (energies[rows, None] - energies.conj())
            exits = [out[:, :size][:, rows].T @ out[:, :size].conj() for out in modes.outward]
            for source, inward in enumerate(modes.inward):
                spread = (inward[:size][rows] @ dagger(inward[:size])) * inverse
                for lead in set(range(leads)) - {source}:
                    terms = exits[lead] * spread
                    weights[source, lead, rows] = -2 * terms.sum(axis=1)
                    sizes[rows, source] += 2 * np.abs(terms).sum(axis=1)
        weights[range(leads), range(leads)] = -weights.sum(axis=1)
        modes.memo["dc weights"] = weights, sizes
    return modes.memo["dc weights"]
