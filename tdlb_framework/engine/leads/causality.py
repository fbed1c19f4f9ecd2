"""The two refusals of a self-energy that is not causal."""

import numpy as np

from ..numerics.arrays import Array, dagger


def require_positive(gamma: Array, energies: Array, allowed: Array | float) -> None:
    """Refuse a stack of Γ(E) that has an eigenvalue below −allowed."""
    lowest = np.linalg.eigvalsh((gamma + dagger(gamma)) / 2).min(axis=1, initial=0)
    if (wrong := lowest < -allowed).any():
        at = np.where(wrong, lowest, 0).argmin()
        raise ValueError(
            f"the lead is not causal at energy {energies[at]:.6g}: Γ = i(Σ − Σ†) has the "
            f"eigenvalue {lowest[at]:.3g} there; give the retarded Σ, whose Γ is never negative"
        )


def kramers_kronig_error(energy: float, share: float) -> ValueError:
    """The error for real and imaginary parts that do not belong together."""
    return ValueError(
        f"the lead is not causal at energy {energy:.6g}: the real and imaginary parts of Σ break "
        f"the Kramers-Kronig relation there, by {share:.2g} of its size; give Γ alone, as "
        'lead("tabulated", energies=..., gamma=...), and the real part follows'
    )
