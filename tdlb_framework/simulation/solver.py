"""The numbers behind the observables: arrays, each right to the simulation's `tol`."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..checks.inputs import (
    hermitian_matrix,
    orbital_indices,
    real_number,
    real_vector,
    square_matrix,
)
from ..checks.limits import require_memory
from ..checks.warnings import AccuracyWarning, warn
from ..engine.numerics.arrays import EPS, Array, dagger
from ..engine.problem.quantities import Currents, Elements, Expectations, Quantity
from ..engine.problem.requests import InTime, Mean, Noise, Request, Transmission, TwoTime
from ..engine.problem.time_average import averages
from . import accuracy, reduction, wide_band
from .conditions import Conditions

Reduce = Callable[[Array], Array] | None


class Solver:
    """What observables are built from; a simulation holds one as `sim.solver`.

    Times may come in any order. Lead axes follow `junction.leads`. Where a method takes
    `reduce`, a linear map that does not magnify, it returns the mapped result, and `tol`
    holds for that: a small mean or difference of large currents keeps its accuracy.
    """

    def __init__(self, simulation: Conditions) -> None:
        self._sim = simulation
        self._problem = reduction.reduced(simulation)
        self._spin = simulation.junction.spin_degeneracy
        self._size = len(simulation.junction.hamiltonian)

    @property
    def period(self) -> float | None:
        """The period that biases, gate and drives share; 0 if all end up constant; else None."""
        cycle = self._problem.cycle
        return None if cycle is None else cycle[1]

    def current(
        self,
        times: ArrayLike,
        operator: ArrayLike | None = None,
        *,
        steady: bool = False,
        reduce: Reduce = None,
    ) -> Array:
        """The current from each lead into the device, spin included, as (times, leads).

        With a Hermitian `operator` O, it is each lead's share of d⟨O⟩/dt. With `steady`,
        it is the current that is left once the switch-on is forgotten.
        """
        if steady:
            self._require_periodic("the long-time current")
        return self._spin * self._in_time(self._currents(operator), times, reduce, steady)

    def expectation(self, matrix: ArrayLike, times: ArrayLike) -> Array:
        """Tr[matrix ρ(t)], spin included. It is real if the matrix is Hermitian."""
        matrix = square_matrix(matrix, "the matrix", self._size)
        even, odd = (matrix + dagger(matrix)) / 2, (matrix - dagger(matrix)) / 2j
        hermitian = np.abs(odd).max() <= 4 * EPS * np.abs(even).max()
        quantity = Expectations([even] if hermitian else [even, odd])
        parts = np.array([1.0] if hermitian else [1, 1j])
        return self._spin * self._in_time(quantity, times, lambda values: values @ parts)

    def density_matrix(
        self, times: ArrayLike, rows: ArrayLike, columns: ArrayLike, *, reduce: Reduce = None
    ) -> Array:
        """The entries ρ[rows[n], columns[n]] for one spin, as (times, n)."""
        rows, columns = (orbital_indices(each, self._size) for each in (rows, columns))
        if len(rows) != len(columns):
            raise ValueError(f"{len(rows)} rows do not pair up with {len(columns)} columns")
        return self._in_time(Elements(rows, columns), times, reduce)

    def green(
        self, t1: ArrayLike, t2: ArrayLike, orbitals: ArrayLike, *, greater: bool = False
    ) -> Array:
        """G^<, or G^>, for one spin, as (t1, t2, orbitals, orbitals)."""
        first, second = real_vector(t1, "the times"), real_vector(t2, "the times t2")
        chosen = orbital_indices(orbitals, self._size)
        shape = (len(first), len(second), len(chosen), len(chosen))
        if not math.prod(shape):
            return np.zeros(shape, complex)
        working = (
            (len(first) + len(second))
            * len(chosen)
            * (self._size + 200 * self._problem.device.channels)
        )
        require_memory(
            48 * (math.prod(shape) + working),
            f"a Green's function of shape {shape}",
            "pass orbitals=, or fewer times",
        )
        (t1, rows), (t2, columns) = (np.unique(t, return_inverse=True) for t in (first, second))
        request = TwoTime(t1, t2, chosen, greater)
        values = self._solve(request, max(t1[-1], t2[-1]))[np.ix_(rows, columns)]
        if self._sim.gate is not None:
            phases = reduction.gate_phase(self._sim, np.append(first, second))
            turns = np.exp(-1j * np.subtract.outer(phases[: len(first)], phases[len(first) :]))
            values *= turns[:, :, None, None]
        return values

    def dc_current(
        self, operator: ArrayLike | None = None, *, reduce: Reduce = None, strict: bool = False
    ) -> Array:
        """The long-time average of `current`, as (leads,).

        With `strict`, each entry meets `tol` by itself, however small: for use in a ratio.
        """
        self._require_periodic("the DC current")
        return self._spin * self._solve(
            Mean(self._currents(operator), reduce or np.asarray, strict), math.inf
        )

    def noise(self, *, strict: bool = False) -> Array:
        """The long-time zero-frequency noise S_αβ, spin included, as (leads, leads).

        With `strict`, each entry of the diagonal meets `tol` by itself.
        """
        if self._sim.poles is not None:
            raise NotImplementedError(
                "noise is not supported with poles=, because a finite sum over poles leaves "
                "every level far from mu half filled; leave poles out"
            )
        self._require_periodic("the noise")
        return self._spin * self._solve(Noise(strict), math.inf)

    def transmission(self, energies: ArrayLike) -> Array:
        """The transmission of H + quench for one spin, as (energies, lead, source).

        The diagonal is the reflection, so a column adds up to the rank of the source's Γ.
        """
        request = Transmission(real_vector(energies, "the energies"))
        return accuracy.converge(self._problem, request, self._sim.tol, 1e-3 * self._sim.tol).values

    def quadrature(
        self, starts: ArrayLike, duration: float, frequency: float = 0.0, *, steady: bool = False
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Times, and a function that averages values at them over each [start, start + duration].

        The rule holds for any current times an oscillation up to `frequency`. With `steady`
        the times are moved on by whole periods, past every onset.
        """
        begins, duration = real_vector(starts, "the times"), real_number(duration, "the duration")
        if duration <= 0:
            raise ValueError(f"the duration is {duration}; it must be positive")
        return averages(self._problem, begins, duration, frequency, steady)

    def energy_window(self, times: ArrayLike | None = None) -> dict[str, tuple[float, float]]:
        """The energies that each lead's bias reaches, with sidebands and temperature.

        They are measured against the device, so the gate is subtracted. A bias that is not
        periodic needs the `times` of the run.
        """
        sim, stop = self._sim, math.inf
        if times is not None:
            stop = real_vector(times, "the times").max(initial=0)
        elif any(bias and bias.period is None for bias in self._problem.biases):
            raise ValueError("a bias is not periodic, so pass the times of the run")
        pairs = zip(sim.junction.leads, self._problem.biases, strict=True)
        return {lead: wide_band.reach(bias, stop, sim.mu, sim.beta).window for lead, bias in pairs}

    def _currents(self, operator: ArrayLike | None) -> Currents:
        if operator is not None:
            operator = hermitian_matrix(operator, "the operator", self._size)
        return Currents(self._problem, operator)

    def _in_time(
        self, quantity: Quantity, times: ArrayLike, reduce: Reduce, steady: bool = False
    ) -> Array:
        if times is None:
            raise ValueError("this observable depends on time; pass times")
        distinct = real_vector(times, "the times", copy=False)
        shape = (len(distinct), *quantity.shape)
        index: Array | slice = slice(None)
        if (distinct[1:] <= distinct[:-1]).any():
            distinct, index = np.unique(distinct, return_inverse=True)
        what = f"a result of shape {shape}"
        require_memory(64 * math.prod(shape), what, "ask for fewer times or orbitals")
        mapped = reduce or np.asarray
        if not math.prod(shape):
            return mapped(np.zeros(shape))
        request = InTime(quantity, distinct, lambda values: mapped(values[index]), steady)
        return self._solve(request, math.inf if steady else max(float(distinct[-1]), 0.0))

    def _solve(self, request: Request, stop: float) -> Array:
        """The answer to `tol`, with a warning of whatever casts doubt on it."""
        sim, problem = self._sim, self._problem
        wide_band.warn_past_band_edges(sim, stop)
        first = 0.02 * min(sim.tol, 1e-4)
        if sim.fermi != "auto" and sim.poles is None and not isinstance(request, Noise):
            poles = reduction.expansion(sim.fermi)
            estimate = accuracy.converge_poles(problem, request, sim.tol, first, sim.fermi, poles)
        else:
            estimate = accuracy.converge(problem, request, sim.tol, first)
        accuracy.report(estimate, sim.tol)
        for signal in problem.signals:
            if signal.gap and (doubt := reduction.doubt(signal, sim.gate is not None)):
                warn(doubt, AccuracyWarning)
        return estimate.values

    def _require_periodic(self, what: str) -> None:
        for signal in self._problem.signals:
            if signal.period is None:
                raise ValueError(
                    f"{what} needs constant or periodic waveforms, and {signal.label} states no "
                    "period. If it has one, use tdlb.waveform(function, period=...); the terms "
                    "of a sum, and a gate, need commensurate periods"
                )
        if self._problem.drives and self.period is None:
            periods = ", ".join(f"{signal.period:.6g}" for signal in self._problem.signals)
            raise ValueError(
                f"{what} of a driven device needs one period for its drives and biases, "
                f"and theirs are not commensurate: {periods}"
            )
