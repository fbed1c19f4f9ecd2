"""The reference cases, whose answers were computed by other methods."""

import numpy as np
import pytest
from cases import REFERENCE, matrix, reference, relative_error

import tdlb_framework as tdlb

CASES = sorted(path.stem for path in REFERENCE.glob("*.json"))


def waveform(description):
    arguments = dict(description)
    return tdlb.waveform(arguments.pop("kind"), **arguments)


def simulation(name, wrap=lambda wave: wave, **options):
    data, junction = reference(name)
    if "gate" in data:
        options["gate"] = wrap(waveform(data["gate"]))
    if "quench" in data:
        options["quench"] = matrix(data["quench"], data["size"])
    if "drive" in data:
        operator = matrix(data["drive"]["operator"], data["size"])
        options["drive"] = [(operator, wrap(waveform(data["drive"]["waveform"])))]
    bias = {lead: wrap(waveform(each)) for lead, each in data["bias"].items()}
    return data, tdlb.Simulation(junction, bias, beta=data["beta"], mu=data["mu"], **options)


def check_transient(data, sim):
    for name in {"current", "density"} & set(data):
        error = relative_error(sim.measure(name, data["times"]), data[name])
        assert error < sim.tol + data["relative_error"], name


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("name", CASES)
def test_reference_case_is_met_to_tol(name, tol):
    data, sim = simulation(name, tol=tol)
    check_transient(data, sim)
    if "dc_current" in data:
        assert relative_error(sim.measure("dc_current"), data["dc_current"]) < tol + 1e-8
    for entry in data.get("lesser", []):
        result = sim.measure("lesser", [entry["t1"]], t2=[entry["t2"]])[0, 0]
        assert relative_error(result, matrix(entry["value"], data["size"])) < tol + 1e-6


@pytest.mark.parametrize("name", [name for name in CASES if "pump" not in name])
def test_a_plain_function_that_states_nothing_gives_the_same_transient(name):
    check_transient(*simulation(name, lambda wave: lambda t: wave(t), tol=1e-8))


@pytest.mark.parametrize("fermi", ["pade", "matsubara"])
@pytest.mark.parametrize("name", ["level_step", "three_leads", "gate_and_quench", "driven_device"])
def test_a_named_expansion_gets_the_poles_that_tol_needs(name, fermi):
    data, sim = simulation(name, fermi=fermi)
    check_transient(data, sim)
    if "dc_current" in data:
        assert relative_error(sim.measure("dc_current"), data["dc_current"]) < sim.tol + 1e-8


def test_times_come_in_any_order_and_may_repeat():
    data, sim = simulation("armchair_even")
    order = np.random.default_rng(0).integers(len(data["times"]), size=30)
    result = sim.measure("current", np.array(data["times"])[order])
    assert relative_error(result, np.array(data["current"])[order]) < sim.tol
