"""What Ridley and Tuovinen state about the two ribbons, and where we find otherwise."""

import functools
import re

import numpy as np
import pytest
from cases import reference
from scipy.special import expit, loggamma
from scripts import run, scripts_in

import tdlb_framework as tdlb

both_ribbons = pytest.mark.parametrize("edge", ["armchair", "zigzag"])
OMEGA, PERIOD = 0.1, 20 * np.pi


@functools.cache
def ribbon(edge, **hoppings):
    width, length = {"armchair": (11, 18), "zigzag": (6, 33)}[edge]
    return tdlb.geometry("graphene_ribbon", edge=edge, width=width, length=length, **hoppings)


def biharmonic(phase, **changes):
    shape = {"offset": 1.5, "a1": 0.75, "a2": 0.75, "omega": 1, "p2": 2} | changes
    return tdlb.waveform("biharmonic", phase=phase, **shape)


def pump(edge, left, right):
    sim = tdlb.Simulation(ribbon(edge), {"L": left, "R": right}, beta=100)
    return float(sim.measure("pump_current"))


def driven(junction, offset):
    drive = tdlb.waveform("harmonic", offset=offset, amplitude=1 - offset, omega=OMEGA)
    return tdlb.Simulation(junction, {"L": drive, "R": -drive}, beta=100)


def harmonics(sim):
    """Harmonics 0 to 15 of (I_L − I_R)/2 over periods 5 to 10, relative to the first."""
    current = sim.measure("current", PERIOD * (4 + np.arange(6 * 256) / 256)).values
    window = np.blackman(len(current) + 1)[:-1]
    sizes = np.abs(np.fft.rfft(window * (current[:, 0] - current[:, 1])))[: 6 * 16 : 6]
    return sizes / sizes[1]


@pytest.mark.parametrize("name", [*scripts_in("paper"), "demo"])
def test_each_script_draws_its_figure(name):
    assert run(name).figure_pixels.std() > 0.05


def test_the_demo_prints_the_reference_currents():
    printed = run("demo").printed
    pumped = map(float, re.findall(r"V = 0\.5, φ = π: +(\S+)", printed))
    transient = map(float, re.findall(r"t = 100: +(\S+)", printed))
    for edge, pump, current in zip(["armchair", "zigzag"], pumped, transient, strict=True):
        below, odd = reference(f"{edge}_pump_below")[0], reference(f"{edge}_odd")[0]
        assert pump == pytest.approx(2 * below["dc_current"][0], rel=2e-6)
        assert current == pytest.approx(odd["current"][odd["times"].index(100)][0], rel=2e-6)


@pytest.mark.parametrize("name", ["pump_against_phase", "pump_against_ratio"])
def test_the_pump_current_is_even_in_the_phase(name):
    current = run(f"paper/{name}").current.values
    assert np.abs(current - current[..., ::-1]).max() < 1e-6 * np.abs(current).max()


@both_ribbons
@pytest.mark.parametrize("p2", [1, 2, 3, 4])
def test_the_pump_current_has_nodes_at_multiples_of_two_pi_over_p2(edge, p2):
    curve = abs(run("paper/pump_against_ratio").current.sel(edge=edge, p2=p2))
    nodes = 2 * np.pi / p2 * np.arange(-p2, p2 + 1)
    between = curve.sel(phi=(nodes[1:] + nodes[:-1]) / 2, method="nearest")
    assert curve.sel(phi=nodes, method="nearest").max() < 1e-12
    assert between.min() > 1e-7


@both_ribbons
def test_a_faster_second_harmonic_pumps_less(edge):
    largest = abs(run("paper/pump_against_ratio").current.sel(edge=edge)).max("phi")
    assert (np.diff(largest) < 0).all()


@both_ribbons
@pytest.mark.parametrize("strength", [0.5, 1.0, 1.5])
def test_equal_frequencies_pump_most_in_antiphase(edge, strength):
    curve = run("paper/pump_against_phase").current.sel(edge=edge, V=strength)
    assert abs(abs(curve).idxmax()) == pytest.approx(np.pi)


@both_ribbons
def test_the_pump_current_changes_sign_with_the_bias(edge):
    current = run("paper/pump_against_phase").current.sel(edge=edge)
    at_pi = current.sel(phi=np.pi, method="nearest")
    assert at_pi.sel(V=1.0) < -1e-4 < 1e-4 < at_pi.sel(V=1.5)


@both_ribbons
def test_the_pump_current_changes_sign_with_the_frequency(edge):
    current = run("paper/pump_against_frequency").current.sel(edge=edge, V=1.0)
    assert (current.sel(omega=2.0) < 0).all()
    assert (current.sel(omega=3.0) > 0).all()


@both_ribbons
def test_identical_biases_and_single_harmonics_pump_nothing(edge):
    assert abs(pump(edge, biharmonic(0.7), biharmonic(0.7))) < 1e-12
    assert abs(pump(edge, biharmonic(0.7, a2=0), biharmonic(0, a2=0))) < 1e-12


@both_ribbons
def test_unequal_amplitudes_pump_without_a_second_harmonic(edge):
    assert abs(pump(edge, biharmonic(0, a2=0), biharmonic(0, a1=0.3, a2=0))) > 1e-4


@both_ribbons
def test_an_odd_drive_gives_odd_harmonics(edge):
    sizes = harmonics(driven(ribbon(edge), offset=0))
    assert sizes[::2].max() < 0.003
    assert sizes[3:8:2].min() > 0.01


@both_ribbons
def test_an_offset_raises_the_even_harmonics(edge):
    odd, offset = (harmonics(driven(ribbon(edge), each)) for each in (0, 0.5))
    assert offset[2] > 0.1
    assert (offset[2:9:2] > 10 * odd[::2].max()).all()


def test_an_offset_gives_the_armchair_ribbon_a_strong_fourth_harmonic_too():
    # That of the zigzag ribbon is 3 %.
    assert harmonics(driven(ribbon("armchair"), offset=0.5))[4] > 0.1


@both_ribbons
def test_the_plotted_spectra_differ_in_their_even_harmonics(edge):
    odd, offset = (
        run(f"paper/transient_{name}").spectra[edge].sel(frequency=[0.1, 0.2], method="nearest")
        for name in ("odd", "offset")
    )
    assert odd[1] / odd[0] < 0.003
    assert offset[1] / offset[0] > 0.1


@both_ribbons
def test_second_neighbours_give_one_lead_even_harmonics(edge):
    def second_over_first(junction):
        sizes = abs(driven(junction, offset=0).measure("harmonics", count=3).sel(lead="L"))
        return sizes.sel(harmonic=2) / sizes.sel(harmonic=1)

    assert second_over_first(ribbon(edge)) < 1e-6
    assert second_over_first(ribbon(edge, second_hopping=0.1)) > 0.01


# The corrections.


@both_ribbons
def test_the_adiabatic_pump_current_is_the_average_static_current_and_not_zero(edge):
    script = run("paper/adiabatic_limit")
    slowest = float(script.current.sel(edge=edge)[0])
    assert slowest == pytest.approx(float(script.average.sel(edge=edge)), rel=1e-4)
    assert slowest > 2e-3


def test_a_slowly_pumped_level_carries_the_average_landauer_current():
    level = tdlb.Junction([[1.0]], {"L": [[0.2]], "R": [[0.2]]})
    bias = {"L": biharmonic(np.pi, p2=1, omega=1e-3), "R": biharmonic(0, p2=1, omega=1e-3)}
    energies, step = np.linspace(-4, 7, 2201, retstep=True)
    right = 1.5 + 1.5 * np.cos(2 * np.pi * np.arange(200) / 200)[:, None]
    window = expit(10 * (1.5 - energies)) - expit(10 * (right - energies)).mean(axis=0)
    landauer = step / np.pi * np.sum(0.04 / ((energies - 1) ** 2 + 0.04) * window)
    pumped = tdlb.Simulation(level, bias, beta=10).measure("pump_current")
    assert float(pumped) == pytest.approx(2 * landauer, rel=1e-4)


@both_ribbons
def test_the_three_conditions_of_the_symmetry_theorem_do_not_suffice(edge):
    left, right, times = biharmonic(0.7), biharmonic(-0.7), np.linspace(0, 2 * np.pi, 50)
    assert np.abs(left(times) - left(2 * np.pi - times)).max() > 0.5  # time reversal is broken
    assert np.abs(left(times) - right(times)).max() > 0.5  # the biases differ
    assert abs(pump(edge, left, right)) < 1e-12
    assert abs(pump(edge, left, biharmonic(0))) > 1e-4


@both_ribbons
def test_a_time_shifted_bias_pumps_nothing_against_the_original(edge):
    shifted = tdlb.waveform(lambda t: biharmonic(0.7)(t + 1.3), period=2 * np.pi)
    assert abs(pump(edge, biharmonic(0.7), shifted)) < 1e-9


@both_ribbons
@pytest.mark.parametrize("offset", [0, 0.5])
def test_the_transient_is_the_difference_of_the_lead_currents_as_their_sum_vanishes(edge, offset):
    left, right = driven(ribbon(edge), offset).measure("current", np.linspace(0, 200, 401)).values.T
    assert np.abs(left - right).max() / 2 > 0.02
    assert np.abs(left + right).max() / 2 < 1e-10


def test_the_period_is_two_pi_over_omega():
    sim = driven(ribbon("armchair"), offset=0)
    times = 1e9 * PERIOD + np.array([0, 2 * np.pi / OMEGA, OMEGA / (2 * np.pi)]) + 10
    start, period_later, misprint_later = sim.measure("current", times).sel(lead="L").values
    assert period_later == pytest.approx(start, rel=1e-5)
    assert misprint_later != pytest.approx(start, rel=1e-4)


def test_the_filling_of_a_level_needs_the_logarithmic_derivative_of_the_gamma_function():
    argument = 0.5 + 1j * 5 * (0.3 - 0.2j) / (2 * np.pi)
    derivative = (loggamma(argument + 1e-5) - loggamma(argument - 1e-5)) / 2e-5
    level = tdlb.Junction([[0.3]], {"L": [[0.4]]}, spin_degeneracy=1)
    density = tdlb.Simulation(level, {}, beta=5).measure("density", [0]).item()
    assert density == pytest.approx(0.5 - derivative.imag / np.pi, abs=1e-8)
