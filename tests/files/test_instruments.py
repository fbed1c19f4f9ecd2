"""Traces as oscilloscopes, delay stages, pandas and MATLAB save them."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io

import tdlb_framework as tdlb

TIMES, FIRST, SECOND = [-1e-3, 0, 1e-3], [0.5, 2, -1], [0.1, 0.3, 0.2]
INFINIIUM = "Revision:,0\nStart:,0\nPoints:,3\nXInc:,1.0E-03\nXOrg:,-1.0E-03\nMin Bandwidth:,0\n"

ONE_CHANNEL = {
    "Rigol, indexed": "X,CH1,Start,Increment,\nSequence,Volt,-1e-03,1e-03\n0,0.5,\n1,2,\n2,-1,\n",
    "Rigol, late index": "X,CH1,Start,Increment\nSequence,Volt,-8e-3,1e-3\n7,0.5\n8,2\n9,-1\n",
    "Rigol, bare": "CH1,Start,Increment,\nVolt,-1.0e-03,1.0e-03\n0.5,\n2,\n-1,\n",
    "Rigol, t0": "CH1V,t0 =-1.000000e-03, tInc = 1.000000e-03,\n+0.5,,\n+2.0,,\n-1.0,,\n",
    "Rigol, t0 and times": "Time(s),CH1(V),t0 = -1e-3s, tInc = 1e-3s\n-1e-3,0.5\n0,2\n1e-3,-1\n",
    "Rigol, German": "X;CH1;Start;Increment\nSequence;Volt;-0,001;0,001\n0;0,5\n1;2\n2;-1\n",
    "Tektronix TDS": "Record Length,3.0,,-0.001,0.5,\nYzero,1,,0,2,\nSource,CH1,,0.001,-1,\n",
    "Tektronix DPO": '"Record Length",3,"Points",-1e-3,0.5\n"Trigger Time",1e-3,s,0,2\n,,,1e-3,-1',
    "Tektronix MSO": "Model,MSO54\nSample Interval,1e-3\nRecord Length,3\nLabel,\nTIME,CH1\n"
    "-1e-3,0.5\n0,2\n1e-3,-1\n",
    "Keysight": "x-axis,1\nsecond,Volt\n-2.0E-03,\n-1.0E-03,+500E-03\n+0.0E+00,+2.0E+00\n"
    "+1.0E-03,-1.0E+00\n+2.0E-03,\n",
    "Keysight, values": INFINIIUM + "Data:,\n0.5\n2\n-1\n",
    "Keysight, pairs": INFINIIUM + "-1e-3,0.5\n0,2\n1e-3,-1\n",
    "pandas": pd.DataFrame({"t": TIMES, "V": FIRST}).to_csv(),
    "pandas, unnamed": pd.DataFrame(np.transpose([TIMES, FIRST])).to_csv(),
}
TWO_CHANNELS = {
    "Rigol, indexed": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,1e-3\n0,0.5,.1,\n1,2,.3,\n2,-1,.2,\n",
        ["X", "CH2"],
    ),
    "Rigol, bare": (
        "CH1,CH2,Start,Increment,\nVolt,Volt,-1e-3,1e-3\n0.5,0.1,\n2,0.3,\n-1,0.2,\n",
        ["X", "CH2"],
    ),
    "Tektronix TDS": (
        "Record Length,3,,-1e-3,0.5,,Record Length,3,,-1e-3,0.1\n"
        "Yzero,0,,0,2,,Yzero,0,,0,0.3\n,,,1e-3,-1,,,,,1e-3,0.2\n",
        [9, 10],
    ),
    "Tektronix MSO": (
        "Model,MSO54\nVertical Scale,1,2\nTIME,CH1,CH2\n-1e-3,0.5,0.1\n0,2,0.3\n1e-3,-1,0.2\n",
        ["TIME", "CH2"],
    ),
    "Keysight": (
        "x-axis,1,2\nsecond,Volt,Volt\n-1E-3,0.5,0.1\n0,2,0.3\n1E-3,-1,0.2\n",
        ["x-axis", "2"],
    ),
    "counted": ("n,t,A,B\n1,-1e-3,0.5,0.1\n2,0,2,0.3\n3,1e-3,-1,0.2\n", ["t", "B"]),
    "pandas": (pd.DataFrame({"t": TIMES, "A": FIRST, "B": SECOND}).to_csv(), ["t", "B"]),
}


def read(folder, text, **options):
    (folder / "trace.csv").write_text(text)
    return tdlb.read_samples(folder / "trace.csv", **options)


def hinted(refusal):
    return ast.literal_eval(re.search(r"columns=(\[.*?\])", str(refusal.value))[1])


@pytest.mark.parametrize("name", ONE_CHANNEL)
def test_one_channel_needs_no_option(tmp_path, name):
    np.testing.assert_allclose(read(tmp_path, ONE_CHANNEL[name]), [TIMES, FIRST], atol=1e-17)


@pytest.mark.parametrize("name", TWO_CHANNELS)
def test_the_hint_gives_the_first_channel_and_headings_give_the_second(tmp_path, name):
    text, columns = TWO_CHANNELS[name]
    with pytest.raises(ValueError, match="needs two") as refusal:
        read(tmp_path, text)
    np.testing.assert_allclose(read(tmp_path, text, columns=hinted(refusal)), [TIMES, FIRST])
    np.testing.assert_allclose(read(tmp_path, text, columns=columns), [TIMES, SECOND])


def test_a_channel_is_not_taken_for_the_time(tmp_path):
    text = TWO_CHANNELS["Rigol, bare"][0]
    with pytest.raises(ValueError, match="'CH1' is a channel") as refusal:
        read(tmp_path, text, columns=["CH1", "CH2"])
    np.testing.assert_allclose(read(tmp_path, text, columns=hinted(refusal)), [TIMES, SECOND])


def test_leaving_a_sample_out_does_not_move_the_later_ones(tmp_path):
    text = ONE_CHANNEL["Rigol, bare"]
    with pytest.raises(ValueError, match=r"line 4.*start it with #"):
        read(tmp_path, text.replace("\n2,", "\nover,"))
    samples = read(tmp_path, text.replace("\n2,", "\n#over,"))
    np.testing.assert_allclose(samples, [TIMES[::2], FIRST[::2]])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.mat", lambda path: scipy.io.savemat(path, {"E": FIRST, "t": TIMES, "gain": 2})),
        ("a.mat", lambda path: scipy.io.savemat(path, {"scan": np.transpose([TIMES, FIRST])})),
        ("a.mat", lambda path: scipy.io.savemat(path, {"scan": {"delay": TIMES, "E": FIRST}})),
        ("a.npy", lambda path: np.save(path, [TIMES, FIRST])),
        ("a.npz", lambda path: np.savez(path, times=TIMES, values=FIRST)),
    ],
)
def test_samples_come_from_arrays_too(tmp_path, name, write):
    write(tmp_path / name)
    np.testing.assert_array_equal(tdlb.read_samples(tmp_path / name), [TIMES, FIRST])


def test_arrays_are_chosen_by_name_or_by_the_hint(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"B": SECOND, "t": TIMES, "A": FIRST})
    with pytest.raises(ValueError, match="found 3 columns") as refusal:
        tdlb.read_samples(path)
    np.testing.assert_array_equal(tdlb.read_samples(path, columns=hinted(refusal)), [TIMES, FIRST])
    np.testing.assert_array_equal(tdlb.read_samples(path, columns=["t", "B"]), [TIMES, SECOND])


def trace(start, **options):
    times = start + np.arange(4)
    return tdlb.waveform("tabulated", times=times, values=[0.01, 1, -1, 0.02], **options)


@pytest.mark.parametrize(("start", "where"), [(1650.25, "after the run"), (-750, "before the")])
def test_a_trace_outside_the_run_states_the_offset_that_brings_it_in(start, where):
    caveat = trace(start, time_scale=2).caveat(10)
    assert where in caveat
    offset = float(re.search(r"time_offset=(\S+)", caveat)[1])
    moved = trace(start, time_scale=2, time_offset=offset)
    assert moved([0, 2, 3, 6]) == pytest.approx([0.01, 1, 0, 0.02])
    assert moved.caveat(10) is None


def test_a_trace_left_in_seconds_has_a_caveat_and_ramps_and_coming_pulses_have_none():
    times = np.linspace(0, 1e-9, 50)
    assert "time_scale" in tdlb.waveform("tabulated", times=times, values=times).caveat(10)
    assert tdlb.waveform("tabulated", times=[0, 1e-9], values=[0, 1]).caveat(10) is None
    assert tdlb.waveform("tabulated", times=[5, 9, 20], values=[0, 1, 0]).caveat(4) is None


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_scan_backwards_is_the_same_waveform(interpolation):
    times, values, at = np.array([0, 1, 3, 4.0]), np.array([0, 2, -1, 1.0]), np.linspace(0, 5, 11)
    forth, back = (
        tdlb.waveform(
            "tabulated", times=times[::n], values=values[::n], interpolation=interpolation
        )
        for n in (1, -1)
    )
    np.testing.assert_array_equal(back(at), forth(at))
    np.testing.assert_array_equal(back.integral(at), forth.integral(at))
    with pytest.raises(ValueError, match="keep one scan"):
        tdlb.waveform("tabulated", times=[0, 2, 1], values=[0, 1, 0])


def test_a_run_warns_of_a_trace_that_it_does_not_reach(recwarn):
    def run(bias, **options):
        level = tdlb.Junction(0.3, {"L": 0.2})
        tdlb.Simulation(level, {"L": bias}, beta=10, **options).measure("current", [1, 3])

    run(trace(1650, time_offset=-1650))
    assert not recwarn
    for bias, options in [
        (trace(-750), {}),
        (0.1 + 2 * trace(1650).delay(1), {}),
        (0, {"gate": trace(1650)}),
        (0, {"drive": [([[1]], trace(1650))]}),
    ]:
        with pytest.warns(UserWarning, match="give time_offset="):
            run(bias, **options)
