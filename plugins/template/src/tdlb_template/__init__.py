"""One example of each tdlb_framework hook."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigh_tridiagonal

import tdlb_framework as tdlb

Array = NDArray[np.float64]
Offers = dict[str, Callable[..., Any]]


def damped_sine(amplitude: float, omega: float, decay: float) -> Callable[[Array], Array]:
    """amplitude sin(ωt) exp(−t/decay)."""
    if decay <= 0:
        raise ValueError(f"decay is {decay}; it must be positive")
    return lambda t: amplitude * np.sin(omega * t) * np.exp(-t / decay)


def continued_fraction(n: int) -> tuple[Array, Array]:
    """n poles (ζ, η) of the continued fraction of tanh(x/2), cut after 2n levels."""
    odd = 2 * np.arange(2 * n) + 1.0
    values, vectors = eigh_tridiagonal(np.zeros(2 * n), 0.5 / np.sqrt(odd[:-1] * odd[1:]))
    zeta = 1 / values[n:][::-1]
    return zeta, (vectors[0, n:][::-1] * zeta / 2) ** 2


def through_current(
    sim: tdlb.Simulation, times: ArrayLike, leads: Sequence[str] = ("L", "R")
) -> xr.DataArray:
    """Half the difference of two lead currents: what flows through, without the charging."""
    current = sim.measure("current", times)
    first, second = (current.sel(lead=lead, drop=True) for lead in leads)
    return ((first - second) / 2).assign_attrs(units=current.attrs["units"])


def ssh_chain(cells: int, inner: float, outer: float, gamma: float) -> tdlb.Junction:
    """A chain of two-site cells with alternating hoppings, and a lead on each end site."""
    size = 2 * cells
    hopping = np.diag(np.resize([inner, outer], size - 1), 1)
    left, right = np.zeros((2, size, size))
    left[0, 0] = right[-1, -1] = gamma
    return tdlb.Junction(-hopping - hopping.T, {"L": left, "R": right}, np.arange(size))


def ssh_lead(inner: float, outer: float, contact: ArrayLike) -> tdlb.Lead:
    """An endless chain of such cells. `contact` holds its end site's hopping to each orbital."""
    row = np.ravel(contact)
    return tdlb.Lead.periodic(
        cell=[[0, -inner], [-inner, 0]], hopping=[[0, -outer], [0, 0]], contact=[row, 0 * row]
    )


@tdlb.hookimpl
def tdlb_waveforms() -> Offers:
    return {"damped_sine": damped_sine}


@tdlb.hookimpl
def tdlb_fermi_expansions() -> Offers:
    return {"continued_fraction": continued_fraction}


@tdlb.hookimpl
def tdlb_observables() -> Offers:
    return {"through_current": through_current}


@tdlb.hookimpl
def tdlb_geometries() -> Offers:
    return {"ssh_chain": ssh_chain}


@tdlb.hookimpl
def tdlb_leads() -> Offers:
    return {"ssh_lead": ssh_lead}
