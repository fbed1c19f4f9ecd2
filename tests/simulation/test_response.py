"""Conductance, admittance and the density of states, against Kwant and small signals in time."""

import kwant
import numpy as np
import pytest
from cases import chain_lead, random_hermitian, random_junction, relative_error
from kwant_systems import PAULI, SQUARE, kwant_transmission, three_terminal, wire
from scipy import integrate

import tdlb_framework as tdlb

wave = tdlb.waveform


@pytest.mark.parametrize("leads", ["wide_band", "exact"])
def test_conductance_and_ldos_are_kwants(leads):
    system, params = three_terminal(), {"flux": 0.2}
    junction = tdlb.from_kwant(system, 0.4, params=params, leads=leads, spin_degeneracy=1)
    sim = tdlb.Simulation(junction, {"0": 0.3}, beta=np.inf, mu=0.4)
    expected = kwant.smatrix(system, 0.4, params=params).conductance_matrix()
    assert relative_error(2 * np.pi * sim.measure("conductance"), expected) < 1e-10
    assert relative_error(sim.measure("ldos")[0], kwant.ldos(system, 0.4, params=params)) < 1e-10


def test_conductance_is_kwants_on_a_sparse_disordered_wire():
    system = wire(SQUARE, [(y,) for y in range(15)], 200, 4, [-1, -1], disorder=0.2).finalized()
    sim = tdlb.Simulation(tdlb.from_kwant(system, 0.5), {}, beta=np.inf, mu=0.5)
    expected = kwant_transmission(system, 0.5)[1, 0]
    assert np.pi * sim.measure("conductance")[0, 0] == pytest.approx(expected, rel=1e-9)
    assert sim.measure("transmission")[0, 1, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("leads", ["wide_band", "exact"])
def test_both_are_resolved_by_spin(leads):
    lattice = kwant.lattice.square(norbs=2)
    hoppings = [-np.eye(2), -np.eye(2) + 0.2j * PAULI[0]]
    system = wire(lattice, [(0,), (1,)], 3, 0.3 * PAULI[2], hoppings, disorder=0.4).finalized()
    junction = tdlb.from_kwant(system, -0.6, leads=leads, spin_degeneracy=1)
    sim, states = (
        tdlb.Simulation(junction, {}, beta=np.inf, mu=-0.6),
        kwant.wave_function(system, -0.6),
    )
    spin = kwant.operator.Density(system, PAULI[2])
    expected = sum(spin(state) for lead in (0, 1) for state in states(lead)) / (2 * np.pi)
    assert (
        relative_error(
            sim.measure("ldos", operator=PAULI[2]).values.reshape(-1, 2).sum(axis=1), expected
        )
        < 1e-9
    )
    cold = tdlb.Simulation(junction, {}, beta=3000, mu=-0.6, tol=1e-4)
    assert (
        relative_error(
            sim.measure("conductance", operator=PAULI[2]),
            cold.measure("conductance", operator=PAULI[2]),
        )
        < 1e-4
    )


@pytest.mark.parametrize("barrier", [0.5, 30])
def test_a_warm_conductance_is_the_thermal_average_of_the_transmission(barrier):
    size = 9
    hamiltonian = (
        np.diag([0] + [barrier] * (size - 2) + [0.0]) - np.eye(size, k=1) - np.eye(size, k=-1)
    )
    ends = np.diag(np.eye(size)[0]), np.diag(np.eye(size)[-1])

    def weighted(energy):
        green = np.linalg.inv(energy * np.eye(size) - hamiltonian + 0.5j * sum(ends))
        return abs(green[0, -1]) ** 2 * 2.5 / np.cosh(5 * (energy - 0.1)) ** 2

    expected = integrate.quad(weighted, -3, 3, epsabs=0, epsrel=1e-10)[0] / np.pi
    sim = tdlb.Simulation(
        tdlb.Junction(hamiltonian, dict(zip("LR", ends, strict=True))), {}, beta=10, mu=0.1
    )
    assert relative_error(sim.measure("conductance"), expected * (2 * np.eye(2) - 1)) < 1e-6


REAL = tdlb.Junction(
    [[0.3, -0.8], [-0.8, 0]], {"L": chain_lead(2, 0, contact=0.8), "R": np.diag([0, 0.7])}
)


@pytest.mark.parametrize(
    ("junction", "beta"),
    [(random_junction(1, leads="LRT"), 8), (random_junction(2), np.inf), (REAL, 5)],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_admittance_is_the_first_harmonic_under_a_small_bias(junction, beta, weighted):
    size = len(junction.hamiltonian)
    operator = random_hermitian(np.random.default_rng(0), size) if weighted else None
    options = {"beta": beta, "mu": 0.2, "gate": 0.15, "quench": np.diag(np.arange(size) / 10)}
    got = tdlb.Simulation(junction, {}, **options).measure(
        "admittance", frequencies=[0.7, -0.7], operator=operator
    )
    bias = {"L": wave("harmonic", amplitude=2e-3, omega=0.7)}
    harmonics = tdlb.Simulation(junction, bias, **options, tol=1e-7).measure(
        "harmonics", count=1, operator=operator
    )
    assert relative_error(got.sel(source="L")[0], harmonics[1] / 1e-3) < 2e-5
    assert relative_error(got[1], got[0].conj()) < 1e-9


def test_a_level_on_one_lead_has_its_quantum_capacitance_and_half_a_resistance_quantum():
    sim = tdlb.Simulation(tdlb.Junction(0.1, {"L": 0.4}, spin_degeneracy=1), {}, beta=np.inf)
    impedance = 1 / sim.measure("admittance", frequencies=[1e-3]).item()
    assert impedance.real == pytest.approx(np.pi, rel=1e-4)
    assert 1 / (1e-3 * impedance.imag) == pytest.approx(sim.measure("ldos").item(), rel=1e-4)
    assert sim.measure("ldos").item() == pytest.approx(0.2 / np.pi / 0.05)


def test_a_driven_device_has_no_static_response():
    sim = tdlb.Simulation(random_junction(0), {}, beta=1, gate=np.sin)
    with pytest.raises(NotImplementedError, match="conductance is that of a static device"):
        sim.measure("conductance")
