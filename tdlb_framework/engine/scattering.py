"""The static scattering matrix between the channels of the leads."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, blocks
from .problem import Basis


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
