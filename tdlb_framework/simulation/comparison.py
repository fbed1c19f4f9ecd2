"""How far the wide-band limit is from the exact Kwant leads."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ..adapters.kwant.leads import level_width
from ..adapters.kwant.system import Source
from ..checks.inputs import real_number, real_vector
from ..checks.warnings import WideBandWarning, warn
from ..engine.numerics.arrays import Array, dagger
from ..model.junction import Junction, parts

_GRID = 201
# Steps, in units of the leads' hopping, away from an energy at which Σ or G does not exist.
_NUDGES = (0, 1e-7, 1e-5, 1e-3, 1e-2, 3e-2)


def check_wide_band(
    sim: Any,
    times: ArrayLike | None = None,
    *,
    energies: ArrayLike | None = None,
    threshold: float = 0.05,
    plot: bool = True,
    ax: Any = None,
) -> xr.Dataset:
    """Compare a simulation's transmission with that of the exact Kwant leads.

    The exact one has Kwant's Σ(E) for each attached lead; hand-set contacts are the same in both.

    Parameters
    ----------
    sim : Simulation, of a junction that `from_kwant` made from attached leads
    times : array
        The times of the run; needed if a bias is not periodic.
    energies : array
        By default those that the biases reach, sidebands and temperature included: an even
        grid and the device's resonances. One at which Σ is singular is moved a little.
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
    junction = _junction_of(sim)
    threshold = real_number(threshold, "threshold", infinite=True)
    grid = _reached(sim, times) if energies is None else real_vector(energies, "energies")
    if not len(grid):
        raise ValueError("energies is empty; give at least one, or leave it out")
    hamiltonian = sparse.csc_array(_source(junction).hamiltonian)
    if sim.quench is not None:
        hamiltonian = hamiltonian + sparse.csc_array(sim.quench)
    system = _ExactSystem(junction, hamiltonian)
    used, exact = zip(*map(system.transmission_near, grid), strict=True)

    ours = sim.measure("transmission", energies=np.array(used))
    ours = ours.copy(data=ours.values * (1 - np.eye(len(junction.leads))))
    report = xr.Dataset({"wide_band": ours, "exact": ours.copy(data=np.array(exact))})
    report["deviation"] = report.wide_band - report.exact
    worst = np.abs(report.deviation.values).max(axis=(1, 2))
    # The floor keeps rounding from counting where nothing is transmitted.
    largest = max(float(report.exact.max()), float(report.wide_band.max()), 1e-20)
    deviation, where = float(worst.max()), float(used[worst.argmax()])
    summary = (
        f"between the energies {min(used):.4g} and {max(used):.4g} the wide-band transmission is "
        f"off by up to {deviation:.2g} ({deviation / largest:.1%} of the largest), at {where:.4g}"
    )
    report.attrs = {
        "max_deviation": deviation,
        "relative_deviation": deviation / largest,
        "worst_energy": where,
        "summary": summary,
    }
    if plot:
        _draw(report, _source(junction).energy, ax)
    if deviation > threshold * largest:
        warn(f"{summary}; lower the bias, or extract the leads nearer to it", WideBandWarning)
    return report


def _source(junction: Junction) -> Any:
    return next((lead.exact for lead in parts(junction).frozen.values()), None)


def _junction_of(sim: Any) -> Junction:
    junction = getattr(sim, "junction", None)
    if not isinstance(junction, Junction):
        raise TypeError(f"check_wide_band takes a tdlb.Simulation, not {sim!r:.60}")
    source = _source(junction)
    if not isinstance(source, Source) or not source.leads:
        raise ValueError(
            "the junction has no Kwant leads to compare with; make it with tdlb.from_kwant from "
            "a system with attached leads (a saved or pickled junction does not keep them)"
        )
    if frozen := [name for name, lead in source.leads.items() if lead.frozen]:
        raise ValueError(
            f"lead {frozen[0]!r} is precalculated, and so known at one energy only; "
            "give tdlb.from_kwant the system as it was before precalculate()"
        )
    if len(junction.leads) < 2:
        raise ValueError("a junction with one lead has no transmission to compare; it takes two")
    return junction


def _reached(sim: Any, times: ArrayLike | None) -> Array:
    """A grid over the biases' reach, with the resonances that are narrow enough to slip through."""
    windows = np.array(list(sim.solver.energy_window(times).values()))
    low, high = windows.min(), windows.max()
    poles = parts(sim.junction).device.modes.energies
    narrow = (poles.imag < 0) & (-poles.imag < (high - low) / _GRID)
    poles = poles[narrow & (low < poles.real) & (poles.real < high)]
    resonances = poles.real[np.argsort(poles.imag)[:_GRID]]
    return np.unique(np.concatenate([np.linspace(low, high, _GRID), resonances]))


class _ExactSystem:
    """T_αγ(E) = Tr[Γ_α G Γ_γ G†], with G = 1/(E − H − Σ(E)) needed on the contacts only."""

    def __init__(self, junction: Junction, hamiltonian: Any) -> None:
        self.hamiltonian, self.leads = sparse.coo_array(hamiltonian), _source(junction).leads
        self.orbitals, self.by_hand = {}, {}
        for name, gamma in junction.gamma.items():
            if name in self.leads:
                self.orbitals[name] = self.leads[name].orbitals
            else:
                support = self.orbitals[name] = np.flatnonzero(gamma.any(axis=0))
                self.by_hand[name] = -0.5j * gamma[np.ix_(support, support)]
        # The rows and columns of E, H and each Σ. Entries in the same place are summed.
        places = [np.diag_indices(hamiltonian.shape[0]), self.hamiltonian.coords]
        places += [
            (each.repeat(len(each)), np.tile(each, len(each))) for each in self.orbitals.values()
        ]
        self.pattern = tuple(np.hstack(places))

    def transmission_near(self, energy: float) -> tuple[float, Array]:
        """An energy as close to this one as has a transmission, and T[lead, source] there."""
        scale = min(lead.scale for lead in self.leads.values())
        for nearby in energy + scale * np.array(_NUDGES):
            if (transmission := self._transmission(nearby)) is not None:
                return nearby, transmission
        raise ValueError(
            f"the leads have no self-energy at or near the energy {energy:g}; "
            "pass energies= to compare where they do"
        )

    def _transmission(self, energy: float) -> Array | None:
        sigmas = dict(self.by_hand)
        for name, lead in self.leads.items():
            sigma = lead.try_self_energy(energy)
            if sigma is None or lead.diverges(sigma):
                return None
            sigmas[name] = sigma
        size, bare = self.hamiltonian.shape[0], self.hamiltonian
        blocks = [-sigmas[name].ravel() for name in self.orbitals]
        entries = np.concatenate([np.full(size, energy, complex), -bare.data, *blocks])
        try:
            factors = splu(sparse.csc_array((entries, self.pattern), shape=bare.shape))
        except RuntimeError:  # a bound state, hit exactly
            return None
        transmission = np.zeros((len(sigmas), len(sigmas)))
        for j, (source, inlet) in enumerate(self.orbitals.items()):
            columns = factors.solve((np.arange(size)[:, None] == inlet).astype(complex))
            for i, (name, orbitals) in enumerate(self.orbitals.items()):
                if i != j:
                    green = columns[orbitals]
                    spectral = green @ level_width(sigmas[source]) @ dagger(green)
                    transmission[i, j] = np.vdot(level_width(sigmas[name]), spectral).real
        return transmission


def _draw(report: xr.Dataset, extracted_at: float, ax: Any) -> None:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    report = report.sortby("energy")
    names, energies = report.lead.values, report.energy.values
    for j, source in enumerate(names):
        for i, lead in enumerate(names):
            # Between two leads, both directions are the same.
            if i == j or (len(names) == 2 and i < j):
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
