"""Currents of Kwant systems with magnetic and spin-orbit leads, and what the adapter notices."""

import pickle
import warnings

import kwant
import numpy as np
import pytest
from cases import relative_error
from kwant_systems import CHAIN, PAULI, SQUARE, chain, chain_lead, kwant_transmission, wire

import tdlb_framework as tdlb

SPINFUL = kwant.lattice.square(norbs=2)
ONE, (SX, SY, SZ) = np.eye(2), PAULI
ENERGY, STEP = -0.7, 1e-4


def magnetic_wire(seed):
    """Two by two sites and a column of each lead, whose magnets and spin-orbit axes are random."""
    rng = np.random.default_rng(seed)

    def field(size):
        return size * np.tensordot(rng.normal(size=3), PAULI, 1)

    system = kwant.Builder()
    for x, y in np.ndindex(3, 2):
        system[SPINFUL(x, y)] = field(0.2) + 0.3 * rng.normal() * ONE
    for pair in list(system.expand(SPINFUL.neighbors())):
        system[pair] = -ONE + 1j * field(0.15)
    for direction in (-1, 1):
        lead = kwant.Builder(kwant.TranslationalSymmetry((direction, 0)))
        lead[(SPINFUL(0, y) for y in range(2))] = field(0.2)
        for step in ((1, 0), (0, 1)):
            lead[kwant.HoppingKind(step, SPINFUL)] = -ONE + 1j * field(0.1)
        system.attach_lead(lead)
    return system


def response(junction, name, *times, **options):
    """2π dI/dV_L, which Kwant's states from the left lead add up to."""
    up, down = (
        tdlb.Simulation(junction, {"L": v}, beta=np.inf, mu=ENERGY, tol=1e-9).measure(
            name, *times, **options
        )
        for v in (STEP, -STEP)
    )
    return (up - down) * np.pi / STEP


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("operator", [None, SX, SZ])
def test_lead_and_bond_currents_are_kwants_in_linear_response(seed, operator):
    builder = magnetic_wire(seed)
    junction = tdlb.from_kwant(builder, ENERGY, spin_degeneracy=1)
    for lead, (x, outside) in zip(builder.leads[:], ((0, -1), (2, 3)), strict=True):
        for y in range(2):  # one cell of each lead, so that Kwant can measure on its bonds
            builder[SPINFUL(outside, y)] = lead.builder[SPINFUL(outside, y)]
            builder[SPINFUL(outside, y), SPINFUL(x, y)] = lead.builder[
                SPINFUL(outside, y), SPINFUL(x, y)
            ]
        builder[SPINFUL(outside, 0), SPINFUL(outside, 1)] = lead.builder[
            SPINFUL(outside, 0), SPINFUL(outside, 1)
        ]
    leads, builder.leads = builder.leads, []
    for lead in leads:
        builder.attach_lead(lead.builder)
    system = builder.finalized()
    states = kwant.wave_function(system, ENERGY)(0)

    def inflow(pairs):
        flow = kwant.operator.Current(system, ONE if operator is None else operator, where=pairs)
        return sum(flow(state) for state in states)

    ends = [[(SPINFUL(x, y), SPINFUL(out, y)) for y in range(2)] for x, out in ((0, -1), (2, 3))]
    got = response(junction, "dc_current", operator=operator)
    assert got.values == pytest.approx([inflow(pairs).sum() for pairs in ends], abs=2e-6)

    bonds, summed = response(junction, "bond_current", [3000.0], operator=operator)[0], {}
    for source, target, value in zip(
        bonds.source.values, bonds.target.values, bonds.values, strict=True
    ):
        if (pair := (junction.sites[target], junction.sites[source]))[0] != pair[1]:
            summed[pair] = summed.get(pair, 0) + value
    assert len(summed) == 7
    assert list(summed.values()) == pytest.approx(inflow(list(summed)), abs=2e-6)


def test_a_level_shift_is_in_the_hamiltonian_but_is_no_bond():
    junction = tdlb.from_kwant(wire(SQUARE, [(0,), (1,), (2,)], 2, 0, [-1, -1]), -1.0)
    bonds = tdlb.Simulation(junction, {}, beta=np.inf, mu=-1).measure("bond_current", [0])
    assert np.count_nonzero(np.triu(junction.hamiltonian, 1)) == 9
    assert bonds.sizes["bond"] == 7


def test_a_closed_lead_keeps_its_level_shift():
    system = chain()
    system.leads.append(kwant.builder.BuilderLead(chain_lead(1, onsite=1.2), [CHAIN(1)]))
    junction = tdlb.from_kwant(system, -1.0)
    sim = tdlb.Simulation(junction, {"0": 1e-3}, beta=np.inf, mu=-1)
    got = sim.measure("transmission").values[0] * (1 - np.eye(3))
    assert got == pytest.approx(kwant_transmission(system.finalized(), -1.0), abs=1e-10)
    assert sim.measure("current", [5.0]).sel(lead="2") == 0


@pytest.mark.parametrize("directions", [(-1, 1), (1, -1)])
def test_precalculating_does_not_rename_the_leads(directions):
    system = chain(directions=directions).finalized()
    plain, cached = (tdlb.from_kwant(each, 0.3) for each in (system, system.precalculate(0.3)))
    assert cached.leads == plain.leads
    assert np.allclose(cached.gamma["L"], plain.gamma["L"])


@pytest.mark.parametrize(
    "rounded",
    [lambda m: m.astype(np.complex64), lambda m: m.round(6), lambda m: m + 1e-8j * (m != 0)],
)
def test_rounded_matrices_are_accepted(rounded):
    system = wire(SQUARE, [(y,) for y in range(6)], 3, 4, [-1, -1], disorder=0.3)
    exact = tdlb.from_kwant(system, 0.5)
    junction = tdlb.Junction(
        rounded(exact.hamiltonian), {k: rounded(g) for k, g in exact.gamma.items()}
    )
    got = tdlb.Simulation(junction, {}, beta=np.inf, mu=0.5).measure("transmission").values[0]
    assert got[1, 0] == pytest.approx(kwant_transmission(system.finalized(), 0.5)[1, 0], abs=1e-5)
    assert got.sum(axis=0) == pytest.approx(1)  # rounding adds no channel


def test_orbitals_are_sites_predicates_or_indices():
    junction = tdlb.from_kwant(
        magnetic_wire(0),
        contacts={n: tdlb.Contact(SPINFUL(0, 0), 0.3) for n in "LR"},
        spin_degeneracy=1,
    )
    sim = tdlb.Simulation(junction, {}, beta=5)
    whole = sim.measure("density", [0.0])
    chosen = [i for i, site in enumerate(junction.sites) if site == SPINFUL(1, 1)]
    for where in (SPINFUL(1, 1), [SPINFUL(1, 1)], lambda site: tuple(site.tag) == (1, 1), chosen):
        assert sim.measure("density", [0.0], orbitals=where).equals(whole[:, chosen])
    assert sim.measure("lesser", [0.0], orbitals=SPINFUL(1, 1)).row.values.tolist() == chosen
    spin = sim.expectation(np.kron(np.eye(6), SZ), [0.0])
    assert sim.expectation(SZ, [0.0]) == pytest.approx(spin.values)
    with pytest.raises(ValueError, match="one site's block"):
        sim.measure("current", [1.0], operator=np.eye(3))


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        tdlb.from_kwant(*arguments, **options)
    return " ".join(str(each.message) for each in seen)


def test_sites_that_may_hold_spin_ask_for_the_degeneracy():
    assert "spin_degeneracy=1" in said(magnetic_wire(0), ENERGY)
    assert not said(magnetic_wire(0), ENERGY, spin_degeneracy=2) + said(chain())
    up, down = (kwant.lattice.chain(name=name, norbs=1) for name in "ud")
    system = kwant.Builder()
    system[up(0)] = system[down(0)] = 0
    assert "spin_degeneracy=1" in said(system, contacts={"L": tdlb.Contact(up, 1.0)})


def two_band_chain(onsite, hopping, lead_onsite, **symmetries):
    lattice = kwant.lattice.chain(norbs=2)
    system, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([-1]), **symmetries)
    system[(lattice(x) for x in range(4))], lead[lattice(0)] = onsite, lead_onsite
    system[lattice.neighbors()] = lead[lattice.neighbors()] = hopping
    system.attach_lead(lead)
    return system


def test_a_superconductor_asks_for_charges_whether_or_not_it_is_declared():
    for symmetries in ({}, {"particle_hole": SY}):
        system = two_band_chain(0.4 * SZ + 0.2 * SX, -SZ, 0.4 * SZ, **symmetries)
        assert "charges=" in said(system, spin_degeneracy=2)
        assert not said(system, charges=[1, -1])


def test_models_with_that_symmetry_and_no_pairing_are_left_alone():
    dimerised = two_band_chain(SX, [[0, 0.7], [0, 0]], SX)
    magnet = two_band_chain(0.4 * SX, -ONE, 0.4 * SZ)
    assert not said(dimerised, 1.0, spin_degeneracy=2) + said(magnet, spin_degeneracy=1)


def moving_chain():
    system = chain(levels=[0, 0, 0.2, 0])
    system[CHAIN(1)] = lambda site, time, height: height * min(time / 3, 1) + 0.1
    system[CHAIN(3), CHAIN(2)] = lambda a, b, time: -np.exp(0.5j * np.sin(time))
    return system


@pytest.mark.filterwarnings("ignore::tdlb_framework.WideBandWarning")
@pytest.mark.parametrize("name", ["current", "bond_current"])
def test_value_functions_of_time_are_followed(name):
    moving = tdlb.from_kwant(moving_chain(), params={"height": 0.8})
    still = tdlb.from_kwant(moving_chain(), params={"height": 0.8, "time": 0})
    assert np.array_equal(moving.hamiltonian, still.hamiltonian)
    hop = np.diag([0, 0, 1.0], -1)
    drive = [
        (tdlb.local_gate(still, CHAIN(1)), tdlb.waveform("ramp", amplitude=0.8, start=0, stop=3)),
        (hop + hop.T, lambda t: 1 - np.cos(0.5 * np.sin(t))),
        (1j * (hop - hop.T), lambda t: -np.sin(0.5 * np.sin(t))),
    ]
    sim = tdlb.Simulation(moving, {"L": 0.2}, beta=10, tol=1e-8)
    expected = tdlb.Simulation(still, {"L": 0.2}, beta=10, tol=1e-9, drive=drive).measure(
        name, [1, 4, 9]
    )
    assert relative_error(sim.measure(name, [1]), expected[:1]) < 1e-8
    assert relative_error(sim.measure(name, [1, 4, 9]), expected) < 1e-8
    with pytest.raises(ValueError, match="holds no code"):
        tdlb.save_junction(moving, "never.nc")


def test_saved_and_pickled_junctions_keep_their_frozen_leads(tmp_path):
    junction = tdlb.from_kwant(magnetic_wire(1), ENERGY, spin_degeneracy=1)
    tdlb.save_junction(junction, tmp_path / "j.nc")
    expected = response(junction, "dc_current", operator=SY)
    for copy in (tdlb.load_junction(tmp_path / "j.nc"), pickle.loads(pickle.dumps(junction))):
        assert np.array_equal(copy.hamiltonian, junction.hamiltonian)
        assert relative_error(response(copy, "dc_current", operator=SY), expected) < 1e-8
        with pytest.warns(tdlb.WideBandWarning, match="off by about"):
            tdlb.Simulation(copy, {"L": 1e-3}, beta=np.inf, mu=2.0).measure("dc_current")
