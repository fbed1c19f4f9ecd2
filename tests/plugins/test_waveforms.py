"""Built-in waveforms, their algebra, and plain functions."""

import math
import pickle
import random
from dataclasses import dataclass

import numpy as np
import pytest
from cases import random_junction, relative_error
from scipy import integrate

import tdlb_framework as tdlb

wave = tdlb.waveform
T = np.linspace(0.013, 9, 40)
FORMULAS = [
    (wave("constant", value=0.4), 0.4 + 0 * T),
    (wave("harmonic", amplitude=2, omega=3, offset=1, phase=0.5), 1 + 2 * np.cos(3 * T + 0.5)),
    (wave("harmonic", amplitude=2, omega=0, phase=0.5), 2 * np.cos(0.5) + 0 * T),
    (
        wave("biharmonic", a1=1, a2=2, omega=2, p2=1.5, phase=1),
        np.cos(2 * T + 1) + 2 * np.cos(3 * T),
    ),
    (
        wave("fourier", omega=2, cos=[1], sin=[0, 3], offset=1),
        1 + np.cos(2 * T) + 3 * np.sin(4 * T),
    ),
    (wave("square", amplitude=2, omega=2, offset=1, phase=1), 1 + 2 * np.sign(np.sin(2 * T + 1))),
    (wave("sawtooth", amplitude=np.pi, omega=2, phase=1), (2 * T + 1) % (2 * np.pi) - np.pi),
    (wave("gaussian", amplitude=2, center=3, width=0.5), 2 * np.exp(-2 * (T - 3) ** 2)),
    (wave("lorentzian", amplitude=2, center=3, width=0.5), 2 / (1 + 4 * (T - 3) ** 2)),
    (
        wave("lorentzian", amplitude=1, center=1, width=0.2, period=4),
        np.pi / 20 * np.sinh(np.pi / 10) / (np.cosh(np.pi / 10) - np.cos(np.pi / 2 * (T - 1))),
    ),
    (wave("pulse", amplitude=2, start=1, stop=4), 2.0 * ((T > 1) & (T < 4))),
    (wave("ramp", amplitude=2, start=1, stop=5), np.clip((T - 1) / 2, 0, 2)),
    (
        wave("thz", amplitude=1, omega=2, center=4, width=1),
        np.exp(-((T - 4) ** 2) / 2) * np.cos(2 * T - 8),
    ),
    (wave("tabulated", times=[1, 2, 5], values=[1, 3, 0]), np.interp(T, [1, 2, 5], [1, 3, 0])),
    (wave("tabulated", times=[0, 1, 4, 9], values=[0, 1, 16, 81], interpolation="cubic"), T**2),
]


def current(bias, times=(1.0, 4.2, 9.0), **options):
    return tdlb.Simulation(random_junction(0), {"L": bias}, beta=20, **options).measure(
        "current", times
    )


@pytest.mark.parametrize(("waveform", "expected"), FORMULAS)
def test_a_waveform_has_its_formula_and_its_integral(waveform, expected):
    assert waveform(T) == pytest.approx(expected, abs=1e-12)
    assert pickle.loads(pickle.dumps(-waveform))(T[3]) == pytest.approx(-expected[3], abs=1e-12)
    if waveform.integral:
        jumps = (np.array(waveform.jumps) + (waveform.period or 0) * np.arange(3)[:, None]).ravel()
        area = integrate.quad(waveform, 0, 7, points=jumps[(jumps > 0) & (jumps < 7)], limit=200)[0]
        assert waveform.integral(np.array([0.0, 7.0])) == pytest.approx([0, area], abs=1e-9)


@pytest.mark.parametrize("waveform", [waveform for waveform, _ in FORMULAS])
def test_what_a_waveform_states_changes_no_current(waveform):
    assert relative_error(current(waveform), current(lambda t: waveform(t), tol=1e-8)) < 1e-6


def test_combinations_keep_periods_and_jumps():
    square, cosine = wave("square", amplitude=1, omega=2), wave("harmonic", amplitude=1, omega=3)
    total = np.float64(2) * square - cosine / 2 + 1
    assert total(T) == pytest.approx(2 * square(T) - cosine(T) / 2 + 1)
    assert total.period == pytest.approx(2 * np.pi)
    assert total.jumps == pytest.approx(np.pi / 2 * np.arange(4))
    delayed = square.delay(1.5)
    assert delayed(T) == pytest.approx(np.where(T < 1.5, 0, square(T - 1.5)))
    assert (delayed.period, delayed.onset) == (np.pi, 1.5)
    assert delayed.jumps == pytest.approx([1.5, 1.5 + np.pi / 2])
    assert (square * cosine)(T) == pytest.approx(square(T) * cosine(T))
    assert (cosine + wave("harmonic", amplitude=1, omega=np.e)).period is None


def test_delaying_the_bias_delays_the_current():
    bias, times = 0.3 + wave("sawtooth", amplitude=1, omega=2), np.array([0.5, 3.0, 400.0])
    assert (
        relative_error(current(bias.delay(2.5), times + 2.5), current(bias, times, tol=1e-8)) < 1e-6
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda t: math.sin(t) if t < 3.3 else 0.5,
        lambda t: np.where(t < 3.3, np.sin(t), 0.5),
        lambda t: np.sum(np.array([np.sin(t), 0.5]) * [t < 3.3, t >= 3.3]),
        np.vectorize(lambda t: 0 if t < 1e-9 else np.sin(t) if t < 3.3 else 0.5),
        lambda t: (np.exp(1j * t) - np.exp(-1j * t)) / 2j * (t < 3.3) + 0.5 * (t >= 3.3),
    ],
)
def test_any_way_of_writing_a_function_gives_the_same_current(function):
    window = wave("pulse", amplitude=1, start=0, stop=3.3)
    stated = window * wave("harmonic", amplitude=1, omega=1, phase=-np.pi / 2) + 0.5 * (1 - window)
    assert relative_error(current(function), current(stated, tol=1e-8)) < 1e-6


def test_the_output_times_do_not_steer_the_steps():
    def chirp(t):
        return np.sin(t**2 / 4)

    crowded = current(chirp, np.linspace(0, 9, 901))
    assert relative_error(current(chirp, [9.0]), crowded[-1:].values) < 1e-12


def test_a_narrow_pulse_is_not_stepped_over():
    stated = wave("gaussian", amplitude=300, center=61.37, width=2e-3)
    found = current(lambda t: 0.1 + 300 * np.exp(-0.5 * ((t - 61.37) / 2e-3) ** 2), [62.0, 100.0])
    assert relative_error(found, current(stated + 0.1, [62.0, 100.0], tol=1e-8)) < 1e-6


def test_a_pulse_narrower_than_any_sampling_is_found_and_reported():
    start, width = 61.37, 2.0**-24
    with pytest.warns(tdlb.AccuracyWarning, match="pulse near t = 61.37.* may have been missed"):
        found = current(lambda t: np.cos(t) + (start < t < start + width) / width, [62.0], tol=1e-5)
    stated = wave("pulse", amplitude=1 / width, start=start, stop=start + width)
    expected = current(stated + wave("harmonic", amplitude=1, omega=1), [62.0], tol=1e-5)
    assert relative_error(found, expected) < 2e-5


def test_a_function_that_was_never_seen_to_act_is_reported():
    with pytest.warns(tdlb.AccuracyWarning, match="zero wherever it was sampled"):
        current(lambda t: 1e9 * (np.abs(t**2 - 5) < 1e-9))


def test_stating_the_period_of_a_function_unlocks_the_long_time_limit():
    @dataclass(frozen=True)
    class Rectified(tdlb.Waveform):
        period: float
        height: float

        def __call__(self, t):
            return self.height * abs(math.sin(math.pi * t / self.period))

    def attributed(t):
        return np.abs(np.sin(t))

    attributed.period = np.pi
    orders = np.arange(1, 2000)
    series = wave("fourier", omega=2, offset=2 / np.pi, cos=4 / np.pi / (1 - 4 * orders**2))
    expected = tdlb.Simulation(random_junction(0), {"L": series}, beta=20).measure("dc_current")
    for bias in (Rectified(np.pi, 1), attributed, wave(lambda t: abs(np.sin(t)), period=np.pi)):
        sim = tdlb.Simulation(random_junction(0), {"L": bias}, beta=20)
        assert relative_error(sim.measure("dc_current"), expected) < 2e-6
        late = sim.measure("pump_current", [1e6])
        assert float(late[0]) == pytest.approx(2 * float(expected[0]), rel=2e-6)


def test_a_harmonic_of_the_sampling_rate_is_not_lost():
    fast = wave("biharmonic", a1=0, a2=40, omega=1, p2=64, offset=0.3)
    same = wave("harmonic", amplitude=40, omega=64, offset=0.3)
    results = [
        tdlb.Simulation(random_junction(0), {"L": bias}, beta=20).measure("dc_current")
        for bias in (fast, same)
    ]
    assert relative_error(*results) < 1e-6


@pytest.mark.parametrize("name", ["current", "dc_current"])
@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"period": 6.283}, "states period=6.283"),
        ({"period": 0}, "states period=0"),
        (
            {"period": 2 * np.pi, "jumps": [], "integral": lambda t: -np.sin(t)},
            "states an integral",
        ),
    ],
)
def test_a_false_statement_is_caught(stated, message, name):
    sim = tdlb.Simulation(random_junction(0), {"L": wave(np.cos, **stated)}, beta=20)
    with pytest.raises(ValueError, match=message):
        sim.measure(name, [5.0] if name == "current" else None)


def test_a_random_function_is_refused():
    with pytest.raises(ValueError, match="different values for the same time"):
        current(lambda t: np.random.default_rng().normal(size=np.shape(t)))
    with pytest.raises(ValueError, match="different values for the same time"):
        current(lambda t: random.random())


def test_a_function_that_is_zero_on_purpose_raises_no_doubt():
    amplitude = 0.0
    assert not current(lambda t: amplitude * np.sin(3 * t)).any()
    shift = lambda t: np.sin(3 * t)  # noqa: E731
    sim = tdlb.Simulation(random_junction(0), {"L": shift, "R": shift}, beta=20, gate=shift)
    assert not sim.measure("current", [1.0, 5.0]).any()


@pytest.mark.parametrize(
    "bias",
    [
        wave(lambda t: 40 * np.pi * (3.1 < t % 50 < 3.15), period=50),
        wave(
            lambda t: 9 * (t % 50 - 3.3) / 0.03 * np.exp(-(((t % 50 - 3.3) / 0.03) ** 2)), period=50
        ),
    ],
)
def test_a_short_pulse_that_winds_no_net_phase_still_pumps(bias):
    sim = tdlb.Simulation(random_junction(0), {"L": bias}, beta=20, tol=1e-5)
    assert relative_error(sim.measure("dc_current"), sim.measure("harmonics", count=0)[0]) < 2e-5


def test_a_period_that_stops_holding_during_the_run_is_caught():
    with pytest.raises(ValueError, match="states period="):
        current(wave(lambda t: np.sin(t) * (t < 150), period=2 * np.pi), [200.0])


def test_a_removable_singularity_at_a_round_time_is_no_obstacle():
    expected = current(lambda t: np.sinc((t - 5) / np.pi), tol=1e-8)
    assert relative_error(current(lambda t: np.sin(t - 5) / (t - 5)), expected) < 1e-6


def test_a_sum_without_a_period_keeps_the_endless_jumps_of_its_parts():
    train = 2e4 + wave("square", amplitude=2e4, omega=3, duty=1e-5, phase=0.3)
    other = wave("harmonic", amplitude=0.3, omega=np.e)
    both = current(train + other, [9.0], gate=other)
    junction = random_junction(0)
    apart = tdlb.Simulation(junction, {"L": train, "R": -other}, beta=20, tol=1e-8)
    assert relative_error(both, apart.measure("current", [9.0])) < 1e-6


def test_a_period_stated_for_a_table_that_does_not_repeat_is_caught():
    table = wave("tabulated", times=[0, 2, 5], values=[0, 1, 0])
    with pytest.raises(ValueError, match="states period=5"):
        tdlb.Simulation(random_junction(0), {"L": wave(table, period=5)}, beta=9).measure(
            "dc_current"
        )


@pytest.mark.parametrize(
    "arguments",
    [
        {"a1": 0.5, "a2": 0.5, "omega": 1, "p2": 1, "phase": 0.7, "offset": 1},
        {"a1": -2, "a2": 0.3, "omega": -0.7, "phase": 2},
        {"a1": 1e-4, "a2": 0, "omega": 2, "p1": 1.5, "p2": 0.5},
        {"a1": 0.4, "a2": 0.3, "omega": 1, "p2": 0},
    ],
)
@pytest.mark.parametrize("name", ["dc_current", "noise"])
def test_known_cosines_give_the_sidebands_of_their_samples(arguments, name):
    known, other = wave("biharmonic", **arguments), wave("harmonic", amplitude=0.3, omega=1)
    results = [
        tdlb.Simulation(random_junction(0), {"L": bias, "R": other}, beta=9, tol=1e-9).measure(name)
        for bias in (known, wave(known.__call__, period=known.period))
    ]
    assert relative_error(*results) < 1e-9


def test_a_subclass_that_changes_a_cosine_is_sampled():
    class Doubled(type(wave("harmonic", amplitude=1, omega=1))):
        integral = None

        def __call__(self, t):
            return 2 * super().__call__(t)

    results = [
        tdlb.Simulation(random_junction(0), {"L": bias}, beta=9).measure("dc_current")
        for bias in (Doubled(0.5, 1), wave("harmonic", amplitude=1, omega=1))
    ]
    assert relative_error(*results) < 1e-6
