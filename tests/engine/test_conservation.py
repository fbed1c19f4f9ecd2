"""Laws that hold on any junction."""

import numpy as np
import pytest
from cases import random_hermitian, random_junction, relative_error
from scipy import integrate, linalg, special

import tdlb_framework as tdlb

SEEDS = range(4)
TIMES = np.array([0.4, 1.3, 5.2, 17.0])


def biases():
    return {
        "L": tdlb.waveform("biharmonic", a1=0.7, a2=0.3, omega=0.9, offset=0.4, phase=1.0),
        "R": tdlb.waveform("harmonic", amplitude=0.5, omega=np.sqrt(2)),
        "T": -0.3,
    }


def effective(junction):
    return junction.hamiltonian - 0.5j * sum(junction.gamma.values())


def derivative(function, times, step=0.01):
    weights = {1: 45, 2: -9, 3: 1}
    terms = (
        w * (function(times + k * step) - function(times - k * step)) for k, w in weights.items()
    )
    return sum(terms) / (60 * step)


def landauer(junction, voltages, beta, mu):
    gammas = list(junction.gamma.values())

    def integrand(energy):
        green = np.linalg.inv(energy * np.eye(len(gammas[0])) - effective(junction))
        filling = special.expit(-beta * (energy - mu - np.array(voltages)))
        through = [[np.trace(a @ green @ b @ green.conj().T).real for b in gammas] for a in gammas]
        return (through * np.subtract.outer(filling, filling)).sum(axis=1) / np.pi

    return integrate.quad_vec(integrand, -8, 8, epsabs=1e-12, epsrel=1e-11)[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_lead_currents_add_up_to_the_change_of_charge(seed):
    sim = tdlb.Simulation(random_junction(seed, leads="LRT"), biases(), beta=15, mu=0.1, tol=1e-10)
    growth = derivative(lambda times: sim.measure("charge", times).values, TIMES)
    assert relative_error(sim.measure("current", TIMES).sum("lead"), growth) < 1e-7


@pytest.mark.parametrize("driven", [False, True])
def test_charge_is_conserved_site_by_site(driven):
    rng, junction = np.random.default_rng(1), random_junction(1, leads="LRT")
    drive = [(random_hermitian(rng, 4), lambda t: np.sin(1.7 * t))] if driven else None
    sim = tdlb.Simulation(
        junction, biases(), beta=15, tol=1e-10, quench=random_hermitian(rng, 4), drive=drive
    )
    times = TIMES[:3]
    bonds = sim.measure("bond_current", times)
    inflow = np.stack(
        [
            sim.measure("current", times, operator=np.diag(np.arange(4) == site)).sum("lead")
            + bonds.where(bonds.target == site, 0).sum("bond")
            - bonds.where(bonds.source == site, 0).sum("bond")
            for site in range(4)
        ],
        axis=1,
    )
    growth = derivative(lambda times: sim.measure("density", times).values, times)
    assert relative_error(inflow, growth) < 1e-7


@pytest.mark.parametrize("bias", [{}, {"L": 0, "R": lambda t: 0 * t}])
def test_no_current_flows_without_bias(bias):
    sim = tdlb.Simulation(random_junction(0), bias, beta=20, mu=0.2)
    assert np.abs(sim.measure("current", TIMES)).max() < 1e-14
    density = sim.measure("density", [-1, 0, 5])
    assert relative_error(density, density[0].values) < 1e-14


def test_everything_rests_until_the_switch_on():
    junction = random_junction(0, leads="LRT")
    sim = tdlb.Simulation(junction, biases(), beta=20, gate=0.3, quench=np.diag([1, 0, 0, 0]))
    resting = tdlb.Simulation(junction, {}, beta=20).measure("density", [0])
    assert not sim.measure("current", [-3, 0]).any()
    assert relative_error(sim.measure("density", [-3, 0]), resting.values) < 1e-14


@pytest.mark.parametrize("beta", [0.1, 30, np.inf])
@pytest.mark.parametrize("seed", SEEDS)
def test_occupations_stay_between_zero_and_one(seed, beta):
    sim = tdlb.Simulation(random_junction(seed, 5, "LRT", width=0.1), biases(), beta=beta)
    density = sim.measure("density_matrix", np.linspace(0, 30, 20)).values
    assert np.abs(density - density.conj().swapaxes(1, 2)).max() < 1e-13
    occupations = np.linalg.eigvalsh(density)
    assert 0 < occupations.min() < occupations.max() < 1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_step_tends_to_the_landauer_current(seed):
    junction, voltages = random_junction(seed, leads="LRT"), [0.8, -0.5, 0.1]
    sim = tdlb.Simulation(
        junction, dict(zip("LRT", voltages, strict=True)), beta=12, mu=0.2, tol=1e-9
    )
    expected = landauer(junction, voltages, 12, 0.2)
    assert relative_error(sim.measure("current", [1e7])[0], expected) < sim.tol
    assert relative_error(sim.measure("dc_current"), expected) < sim.tol


@pytest.mark.parametrize("shift", [0.7, lambda t: np.sin(t**2 / 9)])
def test_a_common_shift_of_gate_and_leads_changes_no_current(shift):
    junction = random_junction(2, leads="LRT")
    shifted = {
        lead: shift + (tdlb.waveform("constant", value=0) + v) for lead, v in biases().items()
    }
    plain = tdlb.Simulation(junction, biases(), beta=20, tol=1e-9).measure("current", TIMES)
    moved = tdlb.Simulation(junction, shifted, beta=20, gate=shift).measure("current", TIMES)
    assert relative_error(moved, plain) < 1e-6


@pytest.mark.parametrize("gate", [tdlb.waveform("constant", value=0.3), lambda t: 0.3])
def test_greater_less_lesser_is_retarded_less_advanced(gate):
    junction, quench = random_junction(3, leads="LRT"), np.diag([0.4, 0, -0.2, 0])
    sim = tdlb.Simulation(junction, biases(), beta=20, gate=gate, quench=quench, tol=1e-9)
    t1, t2 = [2.0, -1.0, 0.5], [0.5, 4.0, -0.3]
    difference = sim.measure("greater", t1, t2=t2) - sim.measure("lesser", t1, t2=t2)
    before, after = effective(junction), effective(junction) + quench + 0.3 * np.eye(4)

    def spectral(late, early):
        if late < early:
            return -spectral(early, late).conj().T
        on, off = max(late, 0) - max(early, 0), min(late, 0) - min(early, 0)
        return -1j * linalg.expm(-1j * after * on) @ linalg.expm(-1j * before * off)

    assert relative_error(difference, [[spectral(a, b) for b in t2] for a in t1]) < 2e-9
