"""Matrices for `drive=`, built from where a junction's orbitals are."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks.inputs import real_vector
from .junction import Junction, require_junction
from .sites import select


def electric_field(
    junction: Junction, direction: ArrayLike, *, origin: ArrayLike | None = None
) -> NDArray[np.float64]:
    """The (N, N) potential energy of an electron in a uniform field of unit strength.

    It is diag[n · (r − origin)], with n the unit vector along `direction`. In
    `drive=[(matrix, waveform)]` the waveform is the field, in energy per unit length.

    `origin` is where the potential is that of an unbiased lead; moving it adds a uniform gate.
    By default it is midway between the outermost orbitals along `direction`.
    """
    positions = require_junction(junction).positions
    if positions is None:
        raise ValueError("the junction has no positions; pass positions= when you make it")
    vector = _point(direction, "direction", positions.shape[1])
    if not vector.any():
        raise ValueError("direction is the zero vector; give the direction of the field")
    vector /= np.linalg.norm(vector)
    height = positions @ vector
    if origin is None:
        return np.diag(height - (height.min() + height.max()) / 2)
    return np.diag(height - _point(origin, "origin", positions.shape[1]) @ vector)


def local_gate(junction: Junction, where: Any) -> NDArray[np.float64]:
    """The (N, N) projector on a region: as a `drive` term, it shifts those levels only.

    `where` is a predicate on sites, a site, a collection of sites, a site family, orbital
    indices or a boolean mask over orbitals. If the junction does not come from Kwant, a
    predicate gets an object whose `pos` is the orbital's position.
    """
    sites, size = require_junction(junction).sites, len(junction.hamiltonian)
    if sites is None and junction.positions is not None:
        sites = tuple(SimpleNamespace(pos=position) for position in junction.positions)
    if sites is None and callable(where):
        raise ValueError(
            "the junction has neither sites nor positions for a predicate to look at; "
            "give the orbitals' indices"
        )
    diagonal = np.zeros(size)
    diagonal[select(sites or range(size), where, "the gate")] = 1
    return np.diag(diagonal)


def _point(values: ArrayLike, what: str, dimensions: int) -> NDArray[np.float64]:
    point = real_vector(values, f"the components of {what}")
    if len(point) != dimensions:
        raise ValueError(
            f"{what} has {len(point)} components, but the junction's positions have {dimensions}"
        )
    return point
