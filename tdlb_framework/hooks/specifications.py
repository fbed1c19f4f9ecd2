"""The five hooks. Each returns a dictionary from names to callables."""

from collections.abc import Callable, Mapping
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("tdlb")
hookimpl = pluggy.HookimplMarker("tdlb")

Offers = Mapping[str, Callable[..., Any]]


@hookspec
def tdlb_waveforms() -> Offers | None:
    """Factories: `factory(**arguments)` returns a function V(t) or a `Waveform`."""


@hookspec
def tdlb_fermi_expansions() -> Offers | None:
    """Expansions: `poles(n)` returns arrays (zeta, eta).

    They define f(x) ≈ 1/2 − Σ_l η_l [1/(x + iζ_l) + 1/(x − iζ_l)], with x = β(E − μ).
    """


@hookspec
def tdlb_observables() -> Offers | None:
    """Observables: `observable(sim, times, **options)` returns an `xarray.DataArray`."""


@hookspec
def tdlb_geometries() -> Offers | None:
    """Factories: `factory(**arguments)` returns a `Junction`."""


@hookspec
def tdlb_leads() -> Offers | None:
    """Factories: `factory(**arguments)` returns a function Σ(E) or a `Lead`."""
