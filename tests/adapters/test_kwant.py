"""The Kwant adapter, against Kwant's own scattering matrix and closed forms."""

import pickle
import subprocess
import sys

import kwant
import numpy as np
import pytest
from cases import bands
from kwant_systems import (
    CHAIN,
    PAULI,
    SQUARE,
    chain,
    chain_lead,
    chain_self_energy,
    graphene,
    kwant_transmission,
    three_terminal,
    wire,
)

import tdlb_framework as tdlb

SPINFUL = kwant.lattice.square(norbs=2)


def assert_transmits_as_in_kwant(system, energy, params=None, exact=None):
    junction = tdlb.from_kwant(system, energy, params=params)
    if isinstance(system, kwant.Builder):
        system = system.finalized()
    expected = kwant_transmission(exact or system, energy, params)
    ours = tdlb.Simulation(junction, {}, beta=10).measure("transmission", energies=[energy])
    assert expected.max() > 0.01
    assert np.abs(ours.values[0] * (1 - np.eye(len(expected))) - expected).max() < 1e-8
    return junction, expected


def with_function_lead(lead):
    """The standard chain, with `lead` in place of its right-hand lead."""
    system = chain(directions=[-1])
    system.leads.append(lead)
    return system


def self_energy_lead(function):
    return with_function_lead(kwant.builder.SelfEnergyLead(function, [CHAIN(2)], []))


def mode_lead():
    def modes(energy, args=()):
        return kwant.physics.modes(np.array([[-energy]], float), np.array([[-1.0]]))

    return with_function_lead(kwant.builder.ModesLead(modes, [CHAIN(2)], []))


def test_three_terminals_in_a_field_transmit_as_in_kwant():
    junction, expected = assert_transmits_as_in_kwant(three_terminal(), 0.3, {"flux": 0.2})
    assert np.abs(expected - expected.T).max() > 0.01
    assert junction.leads == ("0", "1", "2")
    assert [np.linalg.matrix_rank(gamma) for gamma in junction.gamma.values()] == [4, 2, 3]


@pytest.mark.parametrize("energy", [-3.0, -1.1, 0.3])
def test_spin_orbit_wire_in_a_field_transmits_as_in_kwant(energy):
    def zeeman(site, field):
        return field * (PAULI[0] + PAULI[2]) + 0.7 * (site.tag[0] == 2) * np.eye(2)

    hoppings = [-np.eye(2) + 0.3j * PAULI[1], -np.eye(2) - 0.3j * PAULI[0]]
    system = wire(SPINFUL, [(0,), (1,), (2,)], 5, zeeman, hoppings)
    assert_transmits_as_in_kwant(system, energy, {"field": 0.2})


def test_three_dimensional_wire_transmits_as_in_kwant():
    system = wire(kwant.lattice.cubic(norbs=1), list(np.ndindex(2, 3)), 3, 0, [-1] * 3, 0.5)
    junction, _ = assert_transmits_as_in_kwant(system, -0.7)
    assert junction.positions.shape == (18, 3)


@pytest.mark.filterwarnings("ignore:.*norbs.*")
@pytest.mark.parametrize("norbs", [3, None])
def test_mixed_orbitals_keep_their_sites_and_transmit_as_in_kwant(norbs):
    molecule = kwant.lattice.square(name="molecule", norbs=norbs)(1, 1)
    system = chain()
    system[molecule] = np.diag([0.1, -0.5, 0.9])
    system[molecule, CHAIN(1)] = np.array([[0.3], [0.2j], [0.5]])
    system[molecule, CHAIN(2)] = np.array([[0.1], [0.4], [-0.2j]])
    junction, _ = assert_transmits_as_in_kwant(system, 0.3)
    orbitals = [i for i, site in enumerate(junction.sites) if site == molecule]
    assert junction.hamiltonian.diagonal()[orbitals].tolist() == [0.1, -0.5, 0.9]
    assert junction.positions[orbitals].tolist() == [[1, 1]] * 3
    assert junction.positions[junction.sites.index(CHAIN(2))].tolist() == [2, 0]


@pytest.mark.parametrize("system", [self_energy_lead(chain_self_energy), mode_lead()])
def test_self_energy_and_mode_leads_equal_the_chain_they_describe(system):
    junction, _ = assert_transmits_as_in_kwant(system, 0.5, exact=chain().finalized())
    assert bands(junction)["R"] == pytest.approx((-2, 2), abs=1e-6)


@pytest.mark.parametrize("what", ["modes", "selfenergy"])
def test_precalculated_leads_transmit_as_the_live_ones(what):
    system = chain().finalized()
    assert_transmits_as_in_kwant(system.precalculate(0.5, what=what), 0.5, exact=system)


def test_chain_lead_has_the_textbook_width_and_shift():
    shifted, bare = (tdlb.from_kwant(chain(), 1.2, level_shift=flag) for flag in (True, False))
    assert np.allclose(shifted.gamma["L"], np.diag([np.sqrt(4 - 1.2**2), 0, 0]), atol=1e-13)
    assert np.allclose(shifted.hamiltonian - bare.hamiltonian, np.diag([0.6, 0, 0.6]), atol=1e-13)
    assert np.array_equal(bare.hamiltonian, chain().finalized().hamiltonian_submatrix())


@pytest.mark.parametrize("unit", [1e-22, 1e-3, 1e6])
def test_the_unit_of_energy_does_not_matter(unit):
    scaled = tdlb.from_kwant(chain(np.array([0, 0.4, 0]) * unit, unit, unit), 0.5 * unit)
    assert scaled.gamma["L"][0, 0] / unit == pytest.approx(np.sqrt(3.75))
    assert np.array(bands(scaled)["L"]) / unit == pytest.approx([-2, 2])


@pytest.mark.parametrize("energy", [0, 1e-12, 1e-9, -1e-6, 1e-6])
@pytest.mark.parametrize(
    ("edge", "width"), [("zigzag", 2), ("zigzag", 6), ("armchair", 5), ("armchair", 11)]
)
def test_graphene_has_no_wide_band_limit_at_the_dirac_point(edge, width, energy):
    with pytest.raises(ValueError, match=r"lead 'L' .*no wide-band limit.*contacts="):
        tdlb.from_kwant(graphene(edge, width), energy)


@pytest.mark.parametrize("energy", [0, 1e-9, 1e-6])
@pytest.mark.parametrize("edge", ["zigzag", "armchair"])
def test_graphene_behind_a_function_has_none_either(edge, energy):
    system = graphene(edge, 5)
    system.leads = [kwant.builder.SelfEnergyLead(lead.selfenergy, [], []) for lead in system.leads]
    with pytest.raises(ValueError, match=r"no wide-band limit.*contacts="):
        tdlb.from_kwant(system, energy)


@pytest.mark.parametrize("energy", [0.05, -0.3, 0.9, 1.001, 2.5])
@pytest.mark.parametrize(("edge", "width"), [("zigzag", 6), ("armchair", 11)])
def test_doped_graphene_transmits_as_in_kwant(edge, width, energy):
    assert_transmits_as_in_kwant(graphene(edge, width), energy)


def test_barely_doped_graphene_is_right_but_warns():
    with pytest.warns(tdlb.WideBandWarning, match="times its hopping"):
        assert_transmits_as_in_kwant(graphene("armchair", 11), 0.01)


@pytest.mark.parametrize(
    ("system", "energy", "cause"),
    [
        (graphene("armchair", 11), 1.0, "Flat band"),
        (graphene("armchair", 7), 0.05, "no open channel"),
        (graphene("zigzag", 12), 1.0, "no wide-band limit"),
        (chain(), 2.5, "no open channel"),
        (chain(), 2.0, "no wide-band limit"),
        (chain(), -2 + 1e-9, "band edge"),
        (self_energy_lead(lambda energy, args: [[0.3j]]), 0, "retarded"),
        (self_energy_lead(lambda energy, args: [[np.nan]]), 0, "NaN"),
    ],
)
def test_gaps_band_edges_and_flat_bands_have_no_wide_band_limit(system, energy, cause):
    with pytest.raises(ValueError, match=f"{cause}.*contacts="):
        tdlb.from_kwant(system, energy)


def test_sound_but_extreme_leads_are_accepted():
    assert_transmits_as_in_kwant(chain(levels=[0, 0, 0]), -1.9999)
    assert tdlb.from_kwant(chain(lead_hopping=1e5)).gamma["L"][0, 0] == pytest.approx(2e5)
    for width in (1e-12, 1e8):
        junction = tdlb.from_kwant(self_energy_lead(lambda e, args, w=width: [[-0.5j * w]]))
        assert junction.gamma["R"][2, 2] == width
        assert "R" not in bands(junction)


def test_an_open_channel_survives_the_threshold_of_the_next():
    junction = tdlb.from_kwant(wire(SQUARE, [(0,), (1,)], 2, 0, [-1, -1]), -1 - 1e-9)
    assert np.linalg.eigvalsh(junction.gamma["L"])[-2:] == pytest.approx([0, 2], abs=1e-8)


def test_the_open_range_ends_at_a_gap_but_not_at_a_dirac_point():
    cosines = np.cos(np.pi * np.arange(1, 4) / 8)
    gapped = bands(tdlb.from_kwant(graphene("armchair", 7), 0.5))["L"]
    assert gapped == pytest.approx((np.abs(1 - 2 * cosines).min(), 1 + 2 * cosines[0]), abs=1e-7)
    top = 1 + 2 * np.cos(np.pi / 6)
    assert bands(tdlb.from_kwant(graphene("armchair", 5), 0.5))["R"] == pytest.approx((-top, top))


def test_folding_a_band_opens_no_gap():
    lead = kwant.Builder(kwant.TranslationalSymmetry([-3]))
    lead[(CHAIN(x) for x in range(3))] = 0
    lead[CHAIN.neighbors()] = -np.exp(0.1234j)  # the folded bands cross at a generic momentum
    system = chain(directions=[])
    system.attach_lead(lead)
    assert bands(tdlb.from_kwant(system, 0.2))["0"] == pytest.approx((-2, 2))


def test_the_lead_on_the_left_is_called_l_whichever_came_first():
    for directions in [(-1, 1), (1, -1)]:
        junction = tdlb.from_kwant(chain(directions=directions))
        assert junction.gamma["L"][0, 0] == pytest.approx(2)
    assert tdlb.from_kwant(chain(), names=["source", "drain"]).leads == ("source", "drain")


def test_contacts_replace_leads_of_their_name_and_join_the_others():
    left, probe = tdlb.Contact(CHAIN(0), 0.1), tdlb.Contact([CHAIN(1)], 0.2)
    mixed = tdlb.from_kwant(chain(), 1.0, contacts={"P": probe, "L": left})
    assert mixed.leads == ("L", "R", "P")
    assert np.allclose(sum(mixed.gamma.values()), np.diag([0.1, 0.2, np.sqrt(3)]))
    assert np.allclose(mixed.hamiltonian.diagonal(), [0, 0.4, 0.5])
    assert tdlb.from_kwant(chain(), names=[None, None], contacts={"P": probe}).leads == ("P",)
    with pytest.raises(ValueError, match=r"unclear.*energy=.*names="):
        tdlb.from_kwant(chain(), contacts={"P": probe})


def test_contacts_cure_graphene_at_the_dirac_point():
    system = graphene("zigzag", 4)
    contacts = {
        name: tdlb.Contact(interface, 0.1)
        for name, interface in zip("LR", system.lead_interfaces, strict=True)
    }
    junction = tdlb.from_kwant(system, energy=0, contacts=contacts)
    assert np.array_equal(junction.hamiltonian, system.hamiltonian_submatrix())
    assert np.trace(junction.gamma["R"]) == pytest.approx(0.4)


def test_a_contact_takes_numbers_site_matrices_functions_and_coherent_matrices():
    system = kwant.Builder()
    first, second = SPINFUL(0, 0), SPINFUL(1, 0)
    system[[first, second]] = PAULI[2]
    polarised, coherent = np.eye(2) + 0.5 * PAULI[1], np.outer([1, 2, 3, 4], [1, 2, 3, 4])
    contacts = {
        "number": tdlb.Contact(lambda site: site.pos[0] > 0.5, 0.3),
        "matrix": tdlb.Contact(SPINFUL, polarised),
        "function": tdlb.Contact(iter([first, second, first]), lambda site: 1 + site.tag[0]),
        "coherent": tdlb.Contact([second, first], coherent),
    }
    for _ in range(2):
        junction = tdlb.from_kwant(system, contacts=contacts, spin_degeneracy=1)
        assert np.array_equal(junction.gamma["number"], np.diag([0, 0, 0.3, 0.3]))
        assert np.array_equal(junction.gamma["matrix"], np.kron(np.eye(2), polarised))
        assert np.array_equal(junction.gamma["function"], np.diag([1, 1, 2, 2]))
        assert np.array_equal(junction.gamma["coherent"], np.outer([3, 4, 1, 2], [3, 4, 1, 2]))
    assert junction.spin_degeneracy == 1


def test_sites_still_match_in_another_process():
    script = (
        "import pickle, sys, kwant, tdlb_framework as tdlb;"
        "junction = pickle.load(sys.stdin.buffer);"
        "print(tdlb.local_gate(junction, [kwant.lattice.chain(norbs=1)(1)]).diagonal())"
    )
    sent = pickle.dumps(tdlb.from_kwant(self_energy_lead(lambda energy, args: [[-1j]])))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.stdout.strip() == b"[0. 1. 0.]", done.stderr


def contact(where, gamma=0.1):
    return {"system": chain(directions=[]), "contacts": {"L": tdlb.Contact(where, gamma)}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"system": np.eye(2)}, "must be a kwant.Builder"),
        ({"system": kwant.Builder()}, "no sites"),
        ({"system": chain_lead(1)}, "translational symmetry"),
        ({"system": chain(directions=[])}, "no leads.*contacts="),
        ({"system": three_terminal()}, "missing the parameter 'flux'"),
        ({"system": three_terminal(), "params": {"Flux": 1}}, "missing the parameter 'flux'"),
        ({"system": chain(levels=[0, 1j, 0])}, "not Hermitian"),
        ({"system": chain(levels=[0, np.nan, 0])}, "NaN"),
        ({"system": chain(), "energy": 1j}, "energy is complex"),
        ({"system": chain(), "names": ["L"]}, "1 entries.*2 attached leads"),
        ({"system": chain(), "names": ["L", "L"]}, "same name"),
        ({"system": chain(), "contacts": {"L": 0.1}}, "tdlb.Contact"),
        ({"system": self_energy_lead(lambda energy, args: -1j * np.eye(2))}, r"shape \(2, 2\)"),
        (contact(lambda site: False), "contact 'L' selects no site"),
        (contact([CHAIN(7)]), "not among"),
        (contact([(0,)]), "neither a site nor an index"),
        (contact(CHAIN.shape(lambda position: True, (0,))), "True or False"),
        (contact(CHAIN(0), -0.1), "not positive"),
        (contact(CHAIN(0), 0.1j), "complex"),
        (contact(CHAIN(0), np.eye(2)), r"shape \(2, 2\)"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdlb.from_kwant(**arguments)


def test_a_parameter_that_only_a_lead_needs_is_named():
    system = chain(directions=[-1])
    system.attach_lead(chain_lead(1, onsite=lambda site, doping: doping))
    with pytest.raises(ValueError, match="missing the parameter 'doping'"):
        tdlb.from_kwant(system)
    doped = tdlb.from_kwant(system, params={"doping": 0.5})
    assert bands(doped)["R"] == pytest.approx((-1.5, 2.5))


def test_without_kwant_the_error_gives_the_commands():
    script = """
import sys
sys.modules["kwant"] = None
import tdlb_framework as tdlb
for call in (lambda: tdlb.from_kwant(None),
             lambda: tdlb.geometry("graphene_ribbon", edge="zigzag", width=2, length=3)):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    command = "--use-pep517 --no-build-isolation --config-settings=--build-option=--cython kwant"
    assert done.stdout.count(command) == 2, done.stderr


def test_charges_as_a_matrix_are_refused_with_the_cure():
    system = kwant.Builder()
    system[kwant.lattice.chain(norbs=2)(0)] = np.diag([1, -1])
    contacts = {"L": tdlb.Contact([0], gamma=1)}
    with pytest.raises(ValueError, match=r"charges is a matrix.*\[1, -1\]"):
        tdlb.from_kwant(system, contacts=contacts, charges=np.diag([1, -1]))
