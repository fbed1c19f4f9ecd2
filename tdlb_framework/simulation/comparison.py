"""How far the wide-band limit is from the exact Kwant leads."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks.inputs import real_number, real_vector
from ..checks.warnings import WideBandWarning, warn
from ..engine.numerics.arrays import Array
from ..model.contacts import FrozenLead
from ..model.junction import parts
from .in_energy import InEnergy
from .simulation import Simulation
from .wide_band import frozen_leads

_GRID = 201
_DIAGONALISED = 2000  # orbitals, up to which the device's resonances are added to the grid


def check_wide_band(
    sim: Simulation,
    times: ArrayLike | None = None,
    *,
    energies: ArrayLike | None = None,
    threshold: float = 0.05,
    plot: bool = True,
    ax: Any = None,
) -> xr.Dataset:
    """Compare a simulation's transmission with that of the exact Kwant leads.

    The exact one has Kwant's Σ(E) for each attached lead; hand-set contacts are the same in both.
    A drive widens the range of energies, and is left out of both transmissions. So is the
    potential of an `interaction`. With `charges`, a normal source has the charge that it sends to
    each lead, and on the diagonal all that it gives.

    Parameters
    ----------
    sim : Simulation, of a junction that `from_kwant` made from attached leads
    times : array
        The times of the run; needed if a waveform is not periodic.
    energies : array
        By default those that the run reaches, sidebands and temperature included: an even
        grid and the device's resonances.
    threshold : number
        A larger `relative_deviation` gives a WideBandWarning.
    plot : bool
        Draw both transmissions and shade their difference, into `ax` or a new figure.

    Returns
    -------
    xarray.Dataset
        `wide_band`, `exact` and their difference `deviation` over (energy, lead, source), zero
        where lead is source. The attributes are `max_deviation`, the `worst_energy` at which
        it occurs, `relative_deviation` (to the largest transmission) and a one-line `summary`.
    """
    frozen, leads = _frozen(sim), list(sim.junction.leads)
    threshold = real_number(threshold, "threshold", infinite=True)
    grid = _reached(sim, times) if energies is None else real_vector(energies, "energies")
    if not len(grid):
        raise ValueError("energies is empty; give at least one, or leave it out")
    coords = {"energy": ("energy", grid, {"units": "E"}), "lead": leads, "source": leads}
    report = xr.Dataset(coords=coords)
    for name, thawed in (("wide_band", False), ("exact", True)):
        values = InEnergy(sim.junction, sim.quench, thawed).carried(grid)
        report[name] = tuple(coords), values, {"units": "1"}
    report["deviation"] = report.wide_band - report.exact
    worst = np.abs(report.deviation.values).max(axis=(1, 2))
    # The floor keeps rounding from counting where nothing is transmitted.
    largest = max(float(report.exact.max()), float(report.wide_band.max()), 1e-20)
    deviation, where = float(worst.max()), float(grid[worst.argmax()])
    summary = (
        f"between the energies {min(grid):.4g} and {max(grid):.4g} the wide-band transmission is "
        f"off by up to {deviation:.2g} ({deviation / largest:.1%} of the largest), at {where:.4g}"
    )
    report.attrs = {
        "max_deviation": deviation,
        "relative_deviation": deviation / largest,
        "worst_energy": where,
        "summary": summary,
    }
    if plot:
        _draw(report, frozen[0].energy or 0.0, ax)
    if deviation > threshold * largest:
        warn(f"{summary}; lower the bias, or use leads='exact'", WideBandWarning)
    return report


def _frozen(sim: Simulation) -> list[FrozenLead]:
    if not isinstance(sim, Simulation):
        raise TypeError(f"check_wide_band takes a tdlb.Simulation, not {sim!r:.60}")
    frozen = frozen_leads(sim.junction)
    if not frozen:
        raise ValueError(
            "the junction has no Kwant leads in the wide-band limit to compare with; make it with "
            "tdlb.from_kwant from a system with attached leads"
        )
    if unknown := [name for name, lead in frozen.items() if lead.exact is None]:
        raise ValueError(
            f"lead {unknown[0]!r} is known at one energy only: it was precalculated, or saved "
            "without its band; give tdlb.from_kwant the system as it was built"
        )
    if len(sim.junction.leads) < 2:
        raise ValueError("a junction with one lead has no transmission to compare; it takes two")
    return list(frozen.values())


def _reached(sim: Simulation, times: ArrayLike | None) -> Array:
    """A grid over the run's reach, with the resonances that are narrow enough to slip through."""
    windows = np.array(list(sim.solver.energy_window(times).values()))
    low, high, junction = windows.min(), windows.max(), sim.junction
    poles = np.empty(0, complex)
    if parts(junction).size <= _DIAGONALISED:
        widths = sum(each for each in junction.gamma.values() if isinstance(each, np.ndarray))
        poles = np.linalg.eigvals(junction.hamiltonian - 0.5j * widths)
    narrow = (poles.imag < 0) & (-poles.imag < (high - low) / _GRID)
    poles = poles[narrow & (low < poles.real) & (poles.real < high)]
    resonances = poles.real[np.argsort(poles.imag)[:_GRID]]
    return np.unique(np.concatenate([np.linspace(low, high, _GRID), resonances]))


def _draw(report: xr.Dataset, extracted_at: float, ax: Any) -> None:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    report = report.sortby("energy")
    names, energies = report.lead.values, report.energy.values
    for j, source in enumerate(names):
        for i, lead in enumerate(names):
            # Between two leads, both directions are the same.
            if (i == j and not report.exact.values[:, i, j].any()) or (len(names) == 2 and i < j):
                continue
            exact, ours = report.exact.values[:, i, j], report.wide_band.values[:, i, j]
            colour = ax.plot(energies, exact, label=f"{source} → {lead}")[0].get_color()
            ax.plot(energies, ours, "--", color=colour)
            ax.fill_between(energies, exact, ours, color=colour, alpha=0.2, linewidth=0)
    ax.axvline(extracted_at, color="grey", linestyle=":", label="leads extracted here")
    ax.set(
        xlabel="energy",
        ylabel="transmission",
        title=f"Exact (solid) and wide-band (dashed): {report.relative_deviation:.1%} apart",
    )
    ax.legend()
