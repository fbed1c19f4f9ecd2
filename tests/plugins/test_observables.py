"""Each observable against an independent route to the same number."""

import numpy as np
import pytest
from cases import random_hermitian, random_junction, relative_error
from scipy import integrate, special

import tdlb_framework as tdlb

wave = tdlb.waveform
SQUARE = {
    "L": wave("square", amplitude=0.6, omega=1, offset=0.3),
    "R": wave("harmonic", amplitude=1, omega=2),
}


def test_expectation_is_the_trace_with_the_density_matrix():
    sim = tdlb.Simulation(
        random_junction(0), SQUARE, beta=20, tol=1e-9, quench=np.diag([1, 0, 0, 0])
    )
    rng, times = np.random.default_rng(0), [-1.0, 2.0, 300.0]
    density = sim.measure("density_matrix", times).values
    for matrix in (random_hermitian(rng, 4), rng.normal(size=(4, 4))):
        expected = 2 * np.einsum("ij,tji->t", matrix, density)
        assert relative_error(sim.expectation(matrix, times), expected) < 1e-8
    assert sim.expectation(np.eye(4), times).dtype == float
    chosen = sim.measure("density_matrix", times, orbitals=[3, 1])
    assert relative_error(chosen, density[:, [3, 1]][:, :, [3, 1]]) < 1e-12


def test_the_spin_current_of_two_separate_spins_is_the_difference_of_their_currents():
    up, down = random_junction(1), random_junction(2)

    def both(a, b):
        return np.kron(np.diag([1, 0]), a) + np.kron(np.diag([0, 1]), b)

    gamma = {lead: both(up.gamma[lead], down.gamma[lead]) for lead in "LR"}
    spinful = tdlb.Junction(both(up.hamiltonian, down.hamiltonian), gamma, spin_degeneracy=1)
    sims = [tdlb.Simulation(each, SQUARE, beta=20, tol=1e-8) for each in (spinful, up, down)]
    for name, times in (("current", [0.5, 7.0]), ("dc_current", None)):
        expected = (sims[1].measure(name, times) - sims[2].measure(name, times)) / 2
        result = sims[0].measure(name, times, operator=both(np.eye(4), -np.eye(4)))
        assert relative_error(result, expected) < 1e-7


def test_the_periodic_current_is_what_a_transient_ends_in():
    sim = tdlb.Simulation(random_junction(0), SQUARE, beta=20, tol=1e-8)
    plain = tdlb.Simulation(
        sim.junction, {k: v.__call__ for k, v in SQUARE.items()}, beta=20, tol=1e-8
    )
    times = np.array([-1.0, 0.3, 3.15, 5.0])
    late = plain.measure("current", times + 20 * np.pi)
    assert relative_error(sim.measure("periodic_current", times), late) < 2e-8


def test_harmonics_add_up_to_the_periodic_current():
    bias = {"L": wave("harmonic", amplitude=1, omega=0.7, phase=1).delay(2), "R": 0.2}
    sim, times = tdlb.Simulation(random_junction(0), bias, beta=3, tol=1e-9), np.array([0.0, 4.0])
    harmonics = sim.measure("harmonics", count=25)
    waves = np.exp(-1j * np.outer(times, harmonics.frequency))
    total = 2 * (waves @ harmonics.values).real - harmonics.values[0].real
    assert relative_error(total, sim.measure("periodic_current", times)) < 1e-8


def test_the_zeroth_harmonic_of_a_square_wave_is_the_dc_current():
    sim = tdlb.Simulation(random_junction(0), SQUARE, beta=np.inf, tol=1e-8)
    assert relative_error(sim.measure("harmonics", count=0)[0], sim.measure("dc_current")) < 2e-8


def test_the_pump_current_at_a_finite_time_is_the_mean_over_one_period():
    sim = tdlb.Simulation(random_junction(3, width=0.05), SQUARE, beta=20, tol=1e-8)

    def mean(start):
        edges = np.unique([start, start + 2 * np.pi, *np.pi * np.arange(5)])
        edges = edges[(edges >= start) & (edges <= start + 2 * np.pi)]
        x, weights = special.roots_legendre(60)
        x, widths = (x + 1) / 2, np.diff(edges)[:, None]
        currents = sim.solver.current((edges[:-1, None] + widths * x**4).ravel()) @ [1, -1]
        return currents @ (2 * widths * weights * x**3).ravel() / (2 * np.pi)

    starts = [4.0, 0.0, -1.0]
    assert relative_error(sim.measure("pump_current", starts), [mean(t) for t in starts]) < 2e-8
    limit = sim.measure("pump_current", [1e6])
    assert relative_error(limit, sim.measure("pump_current").values) < 2e-8
    assert float(sim.measure("pump_current", leads=("R", "L"))) == pytest.approx(-float(limit[0]))


def test_the_spectrum_peaks_at_twice_each_harmonic():
    sim = tdlb.Simulation(
        random_junction(0), {"L": wave("harmonic", amplitude=2, omega=0.5)}, beta=20
    )
    spectrum = sim.measure("spectrum", np.linspace(200, 900, 3000)).sel(lead="L")
    peaks = spectrum.sel(frequency=[0.5, 1.0, 1.5], method="nearest")
    harmonics = sim.measure("harmonics", count=3).sel(lead="L")[1:]
    assert peaks.values == pytest.approx(2 * np.abs(harmonics.values), rel=0.01)
    assert spectrum.sel(frequency=0.75, method="nearest") < 1e-5 * peaks[0]


def test_transmission_is_the_trace_formula_and_conserves_flux():
    junction, energy = random_junction(0, leads="LRT"), 0.3
    result = tdlb.Simulation(junction, {}, beta=1).measure("transmission", energies=[energy])[0]
    gamma = junction.gamma
    green = np.linalg.inv(energy * np.eye(4) - junction.hamiltonian + 0.5j * sum(gamma.values()))
    expected = np.trace(gamma["T"] @ green @ gamma["L"] @ green.conj().T).real
    assert float(result.sel(lead="T", source="L")) == pytest.approx(expected, rel=1e-12)
    ranks = [np.linalg.matrix_rank(each) for each in gamma.values()]
    assert result.sum("lead").values == pytest.approx(ranks)


@pytest.mark.parametrize("beta", [5, np.inf])
def test_the_lesser_function_of_a_steady_state_is_an_energy_integral(beta):
    junction = tdlb.Junction([[0.3]], {"L": [[0.4]], "R": [[0.2]]})
    sim = tdlb.Simulation(junction, {"L": 0.9}, beta=beta, mu=0.1, tol=1e-8)
    resting = sim.measure("lesser", [-1.0], t2=[-3.5]).item()
    steady = sim.measure("lesser", [1e5 + 2.5], t2=[1e5]).item()

    def filling(energy):
        return (energy < 0.1) * 1.0 if beta == np.inf else special.expit(-beta * (energy - 0.1))

    def integrand(energy):
        window = filling(energy - 0.9) - filling(energy)
        return 0.2j / np.pi * window * np.exp(-2.5j * energy) / abs(energy - 0.3 + 0.3j) ** 2

    change = integrate.quad_vec(integrand, -9, 9, points=[0.1, 1.0], epsabs=1e-12)[0]
    assert steady - resting == pytest.approx(change, abs=1e-8)


def test_the_lesser_function_does_not_depend_on_where_its_first_time_lies():
    options = {"beta": 30, "quench": np.diag([0.5, 0, 0, 0]), "gate": 0.2, "tol": 1e-8}
    sim = tdlb.Simulation(random_junction(2, width=0.05), SQUARE, **options)
    late = sim.measure("lesser", [20.0, 23.0], orbitals=[2, 0])
    from_zero = sim.measure("lesser", [0.0, 20.0, 23.0])
    assert relative_error(late, from_zero[1:, 1:, [2, 0], [2, 0]]) < 2e-8
    assert relative_error(from_zero[2, 2], 1j * sim.measure("density_matrix", [23.0])[0]) < 2e-8


def test_units_reproduce_the_constants_of_nature():
    units = tdlb.Units(ev=2.7)
    assert units.fs == pytest.approx(0.6582119569 / 2.7)
    assert pytest.approx(11604.518 * 2.7) == units.K
    # One spin-degenerate channel conducts 1/π, which is 77.48 µS.
    assert units.uA / np.pi / units.eV == pytest.approx(77.48091729)
