"""The helpers that build drive matrices."""

import numpy as np
import pytest
from cases import relative_error
from kwant_systems import CHAIN, chain

import tdlb_framework as tdlb

GAMMA = {"L": np.diag([0.4, 0, 0]), "R": np.diag([0, 0, 0.4])}
HAMILTONIAN = np.array([[0, -1, 0], [-1, 0.2, -1], [0, -1, 0]])
BENT = tdlb.Junction(HAMILTONIAN, GAMMA, positions=[[0, 0], [1, 2], [5, 0]])
BARE = tdlb.Junction(HAMILTONIAN, GAMMA)


def test_the_potential_of_a_field_rises_by_one_per_unit_length():
    assert np.array_equal(tdlb.electric_field(BENT, (2, 0)), np.diag([-2.5, -1.5, 2.5]))
    assert np.allclose(tdlb.electric_field(BENT, (3, 4), origin=(5, 0)), np.diag([-3, -0.8, 0]))


def test_a_field_pushes_electrons_against_its_direction():
    junction = tdlb.from_kwant(chain())
    field = tdlb.electric_field(junction, 1)
    sim = tdlb.Simulation(junction, {}, beta=5, drive=[(field, 0.3)])
    before, after = sim.measure("density", [0, 30]).values
    assert after[0] - before[0] > 0.01 > -0.01 > after[2] - before[2]


def test_a_gate_on_every_site_is_the_uniform_gate():
    junction, times = tdlb.from_kwant(chain()), np.linspace(0, 8, 9)
    wave = tdlb.waveform("harmonic", amplitude=0.5, omega=1.0)
    everywhere = tdlb.local_gate(junction, lambda site: True)
    local = tdlb.Simulation(junction, {}, beta=5, drive=[(everywhere, wave)])
    uniform = tdlb.Simulation(junction, {}, beta=5, gate=wave)
    assert relative_error(local.measure("current", times), uniform.measure("current", times)) < 2e-6


@pytest.mark.parametrize(
    "where", [lambda site: site.pos[0] > 0.5, [CHAIN(2), CHAIN(1)], {1, 2}, [False, True, True]]
)
def test_a_gate_projects_on_its_region(where):
    assert np.array_equal(tdlb.local_gate(tdlb.from_kwant(chain()), where), np.diag([0, 1, 1]))


def test_a_gate_needs_no_kwant_sites():
    assert np.array_equal(tdlb.local_gate(BENT, lambda site: site.pos[1] > 1), np.diag([0, 1, 0]))
    assert np.array_equal(tdlb.local_gate(BARE, 2), np.diag([0, 0, 1]))


@pytest.mark.parametrize(
    ("helper", "junction", "argument", "message"),
    [
        ("electric_field", BARE, (1, 0), "no positions"),
        ("electric_field", BENT, (0, 0), "zero vector"),
        ("electric_field", BENT, (1, 0, 0), "3 components.*have 2"),
        ("electric_field", chain(), 1, "from_kwant"),
        ("local_gate", BARE, lambda site: True, "indices"),
        ("local_gate", BARE, [3], "between 0 and 2"),
        ("local_gate", BARE, [True, False], "mask has 2"),
        ("local_gate", BENT, lambda site: False, "selects no site"),
    ],
)
def test_bad_input_names_its_cause(helper, junction, argument, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(tdlb, helper)(junction, argument)
