"""The numbers behind the observables: arrays, each right to the simulation's `tol`."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from . import _accuracy, _reach, _setup
from ._accuracy import Attempt, Compute
from ._checks import hermitian_matrix, orbital_indices, real_number, real_vector, square_matrix
from ._limits import require_memory
from ._warnings import AccuracyWarning, warn
from ._waveform import as_signal
from .engine import dc, evolution, noise, quadrature, scattering
from .engine.arrays import EPS, Array, dagger
from .engine.fermi import Exact
from .engine.problem import Problem
from .engine.quantities import Currents, Elements, Expectations, Quantity
from .engine.sidebands import SlowlyDecaying, sidebands

if TYPE_CHECKING:
    from ._simulation import Simulation

Reduce = Callable[[Array], Array] | None


class Solver:
    """What observables are built from; a simulation holds one as `sim.solver`.

    Times may come in any order. Lead axes follow `junction.leads`. Where a method takes
    `reduce`, a linear map that does not magnify, it returns the mapped result, and `tol`
    holds for that: a small mean or difference of large currents keeps its accuracy.
    """

    def __init__(self, simulation: "Simulation") -> None:
        self._sim = simulation
        self._problem = _setup.problem(simulation)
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
        if operator is not None:
            operator = hermitian_matrix(operator, "the operator", self._size)
        if steady:
            self._require_periodic("the long-time current")
        return self._spin * self._in_time(Currents(self._problem, operator), times, reduce, steady)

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
        working = (len(first) + len(second)) * len(chosen) * (self._size + 200 * self._channels)
        require_memory(
            48 * (math.prod(shape) + working) + 4000 * self._size**2,
            f"a Green's function of shape {shape}",
            "pass orbitals=, or fewer times",
        )
        (t1, rows), (t2, columns) = (np.unique(t, return_inverse=True) for t in (first, second))
        stop, start = max(t1[-1], t2[-1]), min(t1[0], t2[0], 0.0)

        def compute(problem: Problem, accuracy: float) -> Attempt:
            bases = problem.bases(accuracy)
            values = evolution.green(problem, bases, t1, t2, chosen, greater, accuracy)
            rounding = EPS * (
                300 * _accuracy.magnification(bases) + (stop - start) * bases[0].modes.norm
            )
            return Attempt(values, 8 * accuracy, rounding, 1.0)

        values = self._solve(compute, stop)[np.ix_(rows, columns)]
        if self._sim.gate is not None:
            phases = _setup.gate_phase(self._sim, np.append(first, second))
            turns = np.exp(-1j * np.subtract.outer(phases[: len(first)], phases[len(first) :]))
            values *= turns[:, :, None, None]
        return values

    def dc_current(self, operator: ArrayLike | None = None, *, reduce: Reduce = None) -> Array:
        """The long-time average of `current`, as (leads,)."""
        self._require_periodic("the DC current")
        reduce = reduce or (lambda mean: mean)
        if self._problem.drives or operator is not None:
            return self._averaged_current(operator, reduce)
        device = self._problem.device

        def compute(problem: Problem, accuracy: float, patient: bool = False) -> Attempt:
            bands = [sidebands(bias, accuracy, patient=patient) for bias in problem.biases]
            bases = problem.bases(accuracy, initial=False)
            values, rounding = dc.dc_current(bases, problem.fermi, problem.mu, bands, accuracy)
            scale = min(device.total_width, device.channels * problem.amplitude)
            truncation = max(band.error for band in bands) * device.total_width
            return Attempt(reduce(values), truncation, rounding, scale)

        try:
            return self._spin * self._solve(compute, math.inf, survey=False)
        except SlowlyDecaying:
            if self.period:  # short pulses are cheaper to follow in time
                return self._averaged_current(None, reduce)
        return self._spin * self._solve(partial(compute, patient=True), math.inf, survey=False)

    def noise(self) -> Array:
        """The long-time zero-frequency noise S_αβ, spin included, as (leads, leads)."""
        problem, fermi = self._problem, self._problem.fermi
        if problem.drives:
            raise NotImplementedError(
                "noise is not supported with drive=; it takes constant and periodic lead "
                "biases, a gate and a quench"
            )
        if not isinstance(fermi, Exact):
            raise NotImplementedError(
                "noise is not supported with poles=, because a finite sum over poles leaves "
                "every level far from mu half filled; leave poles out"
            )
        self._require_periodic("the noise")
        periods = _setup.shared_periods(problem)

        def compute(problem: Problem, accuracy: float) -> Attempt:
            pairs = zip(problem.biases, periods, strict=True)
            bands = [sidebands(bias, accuracy, period, whole=True) for bias, period in pairs]
            bases = problem.bases(accuracy, initial=False)
            values, dropped = noise.noise(bases, fermi, problem.mu, bands, accuracy)
            span = self._channels * (problem.amplitude + 1 / fermi.beta)
            scale = min(problem.device.total_width, span)
            error = max(accuracy, *(band.error for band in bands))
            return Attempt(
                values,
                max(dropped, error * scale),
                16 * EPS * _accuracy.magnification(bases) * scale,
                scale,
            )

        return self._spin * self._solve(compute, math.inf, survey=False, expand=False)

    def transmission(self, energies: ArrayLike) -> Array:
        """The transmission of H + quench for one spin, as (energies, lead, source).

        The diagonal is the reflection, so a column adds up to the rank of the source's Γ.
        """
        if self._problem.drives:
            raise NotImplementedError(
                "a device with drive= has no static transmission; measure it without the drive"
            )
        bases = self._problem.bases(1e-3 * self._sim.tol, initial=False)
        return scattering.transmission(bases, real_vector(energies, "the energies"))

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
        if steady and len(begins):
            period = self.period or duration
            onset = max((signal.onset for signal in self._problem.signals), default=0.0)
            begins = begins + period * np.ceil((onset - begins.min()) / period)
        self._survey(begins.max(initial=0) + duration)
        return quadrature.averages(self._problem, begins, duration, frequency)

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
        return {lead: _reach.reach(bias, stop, sim.mu, sim.beta).window for lead, bias in pairs}

    @property
    def _channels(self) -> int:
        return self._problem.device.channels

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
        require_memory(
            64 * math.prod(shape) + (4000 * self._size**2 if self._problem.drives else 0),
            f"a result of shape {shape}",
            "ask for fewer times or orbitals",
        )
        if not math.prod(shape):
            return reduce(np.zeros(shape)) if reduce else np.zeros(shape)
        latest = max(float(distinct[-1]), 0.0)
        stop = math.inf if steady else latest

        def compute(problem: Problem, accuracy: float) -> Attempt:
            bases = problem.bases(accuracy)
            norm = bases[0].modes.norm
            # p is as large as the phase that the bias winds up while a mode responds.
            strength = min(1.0, problem.amplitude * min(stop, 1 / norm)) or 1e-6
            absolute = max(accuracy * strength, 1e-14 if problem.drives else 0)
            if steady:
                values = evolution.settle(problem, bases, quantity, distinct, absolute)
            else:
                values = evolution.evolve(problem, bases, quantity, distinct, absolute)
            values = values[index]
            values = reduce(values) if reduce else values

            return _accuracy.in_time(problem, bases, quantity, values, absolute, latest, steady)

        return self._solve(compute, stop)

    def _averaged_current(self, operator: ArrayLike | None, reduce: Callable[..., Array]) -> Array:
        period = self.period
        if period is None:
            raise ValueError(
                "the DC flow of an operator needs one period for all biases, and they have none"
            )
        if not period:
            return self.current([0.0], operator, steady=True, reduce=lambda each: reduce(each[0]))
        times, average = self.quadrature([0.0], period, steady=True)
        return self.current(times, operator, steady=True, reduce=lambda c: reduce(average(c)[0]))

    def _solve(
        self, compute: Compute, stop: float, survey: bool = True, expand: bool = True
    ) -> Array:
        """Run `compute` until it meets `tol`, and report whatever casts doubt on its result."""
        sim, problem = self._sim, self._problem
        if survey:
            self._survey(stop)
        if sim.junction._bands:
            signals = [
                as_signal(sim.bias[a], "a bias") if a in sim.bias else None
                for a in sim.junction.leads
            ]
            _reach.warn_past_band_edges(
                sim.junction._bands, sim.junction.leads, signals, stop, sim.mu, sim.beta
            )
        first = 0.02 * min(sim.tol, 1e-4)
        if expand and sim.fermi != "auto" and sim.poles is None:
            poles = _setup.expansion(sim.fermi)
            attempt = _accuracy.converge_poles(compute, problem, sim.tol, first, sim.fermi, poles)
        else:
            attempt = _accuracy.converge(compute, problem, sim.tol, first)
        _accuracy.report(attempt, sim.tol)
        for signal in problem.signals:
            if signal.gap and (doubt := _setup.doubt(signal, sim.gate is not None)):
                warn(doubt, AccuracyWarning)
        return attempt.values

    def _survey(self, stop: float) -> None:
        for signal in self._problem.signals if stop > 0 else ():
            signal.survey(stop)
            signal.check_period(stop)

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
