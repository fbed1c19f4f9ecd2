"""Devices whose own Hamiltonian depends on time."""

import numpy as np
import pytest
import slow_solver
from cases import random_hermitian, random_junction, reference, relative_error

import tdlb_framework as tdlb

wave = tdlb.waveform
LIGHT = wave("harmonic", amplitude=0.6, omega=1.2, phase=0.4)


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_several_drives_with_jumps_follow_the_equations_of_motion(tol):
    rng, junction, times = (
        np.random.default_rng(0),
        random_junction(0, leads="LRT"),
        [0.3, 2.5, 8.0],
    )
    drive = [(random_hermitian(rng, 4), each) for each in (LIGHT, lambda t: 2.0 * (1.1 < t < 2.7))]
    options = {
        "beta": 10,
        "mu": 0.1,
        "gate": np.sin,
        "quench": np.diag([0.3, 0, 0, 0]),
        "drive": drive,
    }
    bias = {"L": 0.4, "T": lambda t: np.cos(2 * t)}
    currents, densities = slow_solver.solve(
        junction,
        bias,
        times,
        poles=slow_solver.pade_poles(5),
        jumps=[1.1, 2.7],
        rtol=1e-13,
        **options,
    )
    sim = tdlb.Simulation(junction, bias, tol=tol, fermi="pade", poles=5, **options)
    assert relative_error(sim.measure("current", times), currents) < tol
    assert relative_error(sim.measure("density_matrix", times), densities) < tol


def test_a_ribbon_in_a_field_follows_the_equations_of_motion():
    junction, times = reference("armchair_odd")[1], [1.0, 4.0]
    drive = [(np.diag(0.1 * (junction.positions[:, 0] - 7.5)), LIGHT)]
    poles = slow_solver.pade_poles(3)
    currents, _ = slow_solver.solve(
        junction, {}, times, beta=10, poles=poles, drive=drive, rtol=1e-9
    )
    sim = tdlb.Simulation(junction, {}, beta=10, fermi="pade", poles=3, drive=drive)
    assert relative_error(sim.measure("current", times), currents) < sim.tol


@pytest.mark.parametrize("beta", [20, np.inf])
@pytest.mark.parametrize(
    "waveform", [LIGHT + 0.2, wave("square", amplitude=0.5, omega=2, duty=0.3)]
)
def test_a_drive_with_the_unit_matrix_is_a_gate(waveform, beta):
    junction, options = random_junction(1), {"beta": beta, "mu": 0.1, "tol": 1e-7}
    driven = tdlb.Simulation(junction, {"L": 0.3}, drive=[(np.eye(4), waveform)], **options)
    gated = tdlb.Simulation(junction, {"L": 0.3}, gate=waveform, **options)
    for name in ("current", "density", "lesser", "periodic_current", "dc_current"):
        times = None if name == "dc_current" else [0.7, 3.0]
        assert relative_error(driven.measure(name, times), gated.measure(name, times)) < 2e-7, name


def test_the_dc_current_of_a_drive_is_what_the_transient_ends_in():
    """The ring has two dark modes, which the drive leaves dark."""
    junction = reference("dark_states")[1]
    drive = [(np.diag([1, 0, 0, 0, 0, 0]), LIGHT), (np.diag([0, 1, 0, 0, 0, 1]), LIGHT.delay(1))]
    sim = tdlb.Simulation(junction, {}, beta=20, mu=0.3, drive=drive)
    dc = sim.measure("dc_current")
    assert abs(dc.sum()) < 1e-6 * abs(dc[0])
    assert float(sim.measure("pump_current", [220.0])[0]) == pytest.approx(
        2 * float(dc[0]), rel=2e-6
    )


def test_a_constant_drive_has_the_dc_current_of_a_quench():
    junction, matrix = random_junction(2), np.diag([0.5, 0, -0.3, 0])
    driven = tdlb.Simulation(junction, {"L": 0.5}, beta=20, drive=[(matrix, 1)])
    quenched = tdlb.Simulation(junction, {"L": 0.5}, beta=20, quench=matrix)
    assert relative_error(driven.measure("dc_current"), quenched.measure("dc_current")) < 1e-6


def test_levels_too_narrow_for_the_periodic_state_are_reported():
    sim = tdlb.Simulation(
        random_junction(0, width=1e-12), {"L": 0.5}, beta=20, drive=[(np.eye(4), LIGHT)]
    )
    with pytest.warns(tdlb.AccuracyWarning, match="cannot be met"):
        sim.measure("dc_current")
