"""What built-in waveforms state holds at any scale, and hopeless amplitudes are refused."""

import numpy as np
import pytest
from cases import relative_error

import tdlb_framework as tdlb

wave = tdlb.waveform
DOT = tdlb.Junction([[0.3]], {"L": [[0.2]], "R": [[0.1]]})


def current(bias, times=(1.0, 4.0), **options):
    return tdlb.Simulation(DOT, {"L": bias}, beta=10, **options).measure("current", times).values


@pytest.mark.parametrize("center", [-8.5, -10, -19, -38, -1000])
@pytest.mark.parametrize("carrier", [{}, {"omega": 2}])
def test_a_pulse_that_ended_before_zero_adds_nothing(center, carrier):
    name = "thz" if carrier else "gaussian"
    pulse = wave(name, amplitude=1, center=center, width=1, **carrier)
    ac = wave("harmonic", amplitude=1, omega=1)
    assert relative_error(current(0.5 + pulse), current(0.5)) < 1e-6
    assert relative_error(current(ac - pulse.delay(1) + ac * pulse), current(ac)) < 1e-6
    assert relative_error(current(0.5, gate=pulse), current(0.5)) < 1e-6
    assert np.abs(current(pulse)).max() < 1e-15


def test_the_tail_of_a_pulse_keeps_its_relative_accuracy():
    for center in (-8, 13):
        tail = current(wave("gaussian", amplitude=1, center=center, width=1))
        scaled = current(lambda t, c=center: 1e6 * np.exp(-0.5 * (t - c) ** 2))
        assert relative_error(1e6 * tail, scaled) < 2e-6


def test_a_negligible_term_may_stray_from_its_period():
    term = wave(lambda t: 1e-22 * np.exp(-t), period=0)
    assert relative_error(current(0.5 + term), current(0.5)) < 1e-6
    with pytest.raises(ValueError, match="states period"):
        current(0.5 + 1e21 * term)


@pytest.mark.parametrize("name", ["harmonic", "square", "sawtooth"])
def test_a_very_low_frequency_is_a_constant(name):
    slow = wave(name, amplitude=1, omega=1e-13, phase=1)
    assert relative_error(current(slow), current(float(slow(0.0)))) < 1e-6


@pytest.mark.parametrize("name", ["harmonic", "square", "sawtooth"])
def test_a_huge_frequency_winds_no_phase(name):
    assert np.abs(current(wave(name, amplitude=1, omega=6.28e12), np.arange(11.0))).max() < 1e-11


@pytest.mark.parametrize(
    "signal",
    [
        wave("harmonic", amplitude=1e12, omega=1),
        wave("gaussian", amplitude=1e12, center=2, width=1),
        lambda t: 1e12 * np.sin(t),
    ],
)
@pytest.mark.parametrize("role", ["bias", "gate", "drive"])
def test_a_huge_amplitude_is_refused_with_the_estimate(signal, role):
    options = {"bias": {}, "gate": {"gate": signal}, "drive": {"drive": [(np.eye(1), signal)]}}
    with pytest.raises(ValueError, match=r"about \d.\de\+\d+ time steps"):
        current(signal if role == "bias" else 0.1, **options[role])


@pytest.mark.parametrize("name", ["dc_current", "noise", "harmonics"])
def test_a_huge_amplitude_has_no_long_time_limit_within_reach(name):
    sim = tdlb.Simulation(DOT, {"L": wave("harmonic", amplitude=1e12, omega=1)}, beta=10)
    with pytest.raises(ValueError, match=r"about \d.\de\+\d+"):
        sim.measure(name)
