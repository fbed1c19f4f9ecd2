"""States outside the bands of every lead, which no lead fills."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..checks.warnings import AccuracyWarning, warn
from ..engine.leads.band import Band
from ..engine.numerics.arrays import Array
from ..engine.numerics.fermi import Exact
from ..engine.problem.problem import Problem
from ..model.contacts import FiniteBand
from ..model.junction import Junction, parts
from .excitation import Excitation

_CLOSED = 1e-7  # Γ/|Σ|, below which a lead has no open channel
# A fit leaves a bound state less than this width, against ‖H_eff‖. Its own levels have less than
# this weight on the device.
_WIDTH, _WEIGHT = 1e-3, 1e-2


def outside_bands(junction: Junction) -> Callable[[Array, Sequence[float]], Array] | None:
    """Whether no lead has a state at each energy, under some biases. None if one always has."""
    contacts = parts(junction).contacts.values()
    bands = [each.band for each in contacts if isinstance(each, FiniteBand)]
    return partial(_outside, bands) if len(bands) == len(contacts) else None


def check_filling(excitation: Excitation, problem: Problem, basis: Array | None) -> None:
    """Warn of a bound state that the leads would fill differently, since densities count it."""
    sim, fillings = excitation.sim, excitation.distinct_fillings
    if len(fillings) == 1 or not (outside := outside_bands(sim.junction)):
        return
    modes, size = problem.initial.modes, parts(sim.junction).size
    energies = modes.energies.real
    spread = np.ptp([Exact(beta).function(energies - mu) for mu, beta in fillings], axis=0)
    doubtful = np.flatnonzero((spread > sim.tol) & (-modes.energies.imag < _WIDTH * modes.norm))
    states = modes.right[:, doubtful] / np.linalg.norm(modes.right[:, doubtful], axis=0)
    weights = (np.abs(states[:size] if basis is None else basis[:size] @ states) ** 2).sum(axis=0)
    doubtful = doubtful[weights > _WEIGHT]
    for mode in doubtful[outside(energies[doubtful], [0.0] * len(sim.junction.leads))][:1]:
        warn(
            f"the state at {energies[mode]:.4g} is bound outside the bands of every lead, and "
            f"their beta and mu would fill it differently, by {spread[mode]:.2g}; its share of "
            "the density is not determined. Give the leads one beta and mu, and a bias",
            AccuracyWarning,
        )


def _outside(bands: Sequence[Band], energies: Array, biases: Sequence[float]) -> Array:
    outside = np.ones(len(energies), bool)
    for band, bias in zip(bands, biases, strict=True):
        if len(energies):
            sigmas = band.self_energy(energies - bias)
            loss = np.abs(np.trace(sigmas, axis1=1, axis2=2).imag)
            outside &= loss <= _CLOSED * np.abs(sigmas).max(axis=(1, 2))
    return outside
