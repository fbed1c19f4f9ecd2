"""The noise of a periodically driven device."""

import numpy as np
import pytest
from cases import random_hermitian, random_junction, relative_error
from scipy import linalg, special

import tdlb_framework as tdlb

wave = tdlb.waveform
LIGHT = wave("harmonic", amplitude=0.6, omega=1.2, phase=0.4)
DOT = tdlb.Junction([[0.3, -1], [-1, 0]], {"L": np.diag([0.8, 0]), "R": np.diag([0, 0.5])})


@pytest.mark.parametrize(
    ("waveform", "options"),
    [
        (LIGHT + 0.2, {"beta": 20}),
        (LIGHT.delay(3), {"beta": np.inf, "tol": 1e-9}),
        (wave("harmonic", amplitude=0.3, omega=0.05), {"beta": 200}),
        (wave("square", amplitude=0.5, omega=2, duty=0.3), {"beta": 20, "tol": 1e-4}),
    ],
)
def test_a_drive_with_the_unit_matrix_has_the_noise_of_a_gate(waveform, options):
    driven = tdlb.Simulation(DOT, {"L": 0.3}, drive=[(np.eye(2), waveform)], **options)
    gated = tdlb.Simulation(DOT, {"L": 0.3}, gate=waveform, **options)
    for name in ("noise", "fano") if np.isinf(options["beta"]) else ("noise",):
        assert relative_error(driven.measure(name), gated.measure(name)) < driven.tol, name


def test_a_constant_drive_has_the_noise_of_a_quench():
    junction, matrix = random_junction(2), np.diag([0.5, 0, -0.3, 0])
    driven = tdlb.Simulation(junction, {"L": LIGHT}, beta=20, drive=[(matrix, 1)])
    quenched = tdlb.Simulation(junction, {"L": LIGHT}, beta=20, quench=matrix)
    assert relative_error(driven.measure("noise"), quenched.measure("noise")) < 1e-6


def test_noise_matches_the_scattering_matrix_of_the_floquet_hamiltonian():
    """Every sideband is a channel of its own, and the bias makes those of lead L coherent."""
    omega, beta, rungs = 0.9, 6, np.arange(-14, 15)
    matrix, unit = random_hermitian(np.random.default_rng(0), 2), np.eye(len(rungs))
    up = 0.35 * np.exp(-0.5j) * np.kron(np.eye(len(rungs), k=-1), matrix)
    floquet = np.kron(unit, DOT.hamiltonian - 0.5j * sum(DOT.gamma.values())) + up + up.conj().T
    floquet -= omega * np.kron(np.diag(rungs), np.eye(2))
    coupling, left = np.kron(unit, np.diag([0.8, 0.5]) ** 0.5), np.kron(unit, np.diag([1, 0]))
    wide, total = np.arange(-40, 41), 0
    sidebands = special.jv(rungs[:, None] - wide, 0.5 / omega)
    for x in omega * np.arange(48) / 48:
        green = linalg.inv(x * np.eye(len(floquet)) - floquet)
        smatrix = np.eye(len(floquet)) - 1j * coupling @ green @ coupling
        flow = left - smatrix.conj().T @ left @ smatrix
        biased = sidebands * special.expit(-beta * (x + omega * wide - 0.25)) @ sidebands.T
        density = np.kron(biased, np.diag([1, 0]))
        density += np.kron(np.diag(special.expit(-beta * (x + omega * rungs))), np.diag([0, 1]))
        total += np.trace(flow @ (np.eye(len(flow)) - density) @ flow @ density).real * omega / 48
    bias = {"L": wave("harmonic", offset=0.25, amplitude=0.5, omega=omega)}
    drive = [(matrix, wave("harmonic", amplitude=0.7, omega=omega, phase=0.5))]
    noise = tdlb.Simulation(DOT, bias, beta=beta, drive=drive, tol=1e-8).measure("noise")
    assert noise.values == pytest.approx(2 * total / np.pi * np.array([[1, -1], [-1, 1]]), rel=2e-8)


def test_one_bias_on_both_real_leads_and_the_device_leaves_the_thermal_noise():
    """The bias moves the leads' bands, which is a drive. Together they are only a gauge."""
    lead = tdlb.lead("lorentzian", gamma=[[0.6]], center=0.2, width=2)
    junction = tdlb.Junction([[0.3]], {"L": lead, "R": lead})
    drive = [(np.eye(1), LIGHT)]
    shaken = tdlb.Simulation(junction, {"L": LIGHT, "R": LIGHT}, beta=5, drive=drive)
    resting = tdlb.Simulation(junction, {}, beta=5)
    assert relative_error(shaken.measure("noise"), resting.measure("noise")) < 1e-6


def test_too_many_sidebands_are_refused():
    drive = [(np.diag([1, 0]), wave("harmonic", amplitude=1, omega=1e-5))]
    with pytest.raises(ValueError, match="sidebands"):
        tdlb.Simulation(DOT, {}, beta=10, drive=drive).measure("noise")
