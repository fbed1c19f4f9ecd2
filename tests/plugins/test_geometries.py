"""The built-in geometries."""

import subprocess
import sys

import numpy as np
import pytest
from cases import reference

import tdlb_framework as tdlb


def sorted_by_position(junction):
    order = np.lexsort(np.round(junction.positions, 6).T + 0.0)
    matrices = [junction.hamiltonian, junction.gamma["L"], junction.gamma["R"]]
    return junction.positions[order], np.array([each[np.ix_(order, order)] for each in matrices])


@pytest.mark.parametrize(("edge", "width", "length"), [("armchair", 11, 18), ("zigzag", 6, 33)])
def test_ribbons_are_the_reference_junctions(edge, width, length):
    ribbon = tdlb.geometry("graphene_ribbon", edge=edge, width=width, length=length, gamma=1 / 80)
    positions, matrices = sorted_by_position(ribbon)
    expected_positions, expected = sorted_by_position(reference(f"{edge}_odd")[1])
    assert np.abs(positions - expected_positions).max() < 1e-12
    assert np.array_equal(matrices, expected)


@pytest.mark.parametrize("edge", ["armchair", "zigzag"])
@pytest.mark.parametrize(("width", "length"), [(4, 7), (5, 6), (2, 1)])
def test_each_shell_of_neighbours_has_its_hopping(edge, width, length):
    shells = {"hopping": 2.7, "second_hopping": 0.2, "third_hopping": 0.18}
    ribbon = tdlb.geometry("graphene_ribbon", edge=edge, width=width, length=length, **shells)
    distance = np.linalg.norm(ribbon.positions[:, None] - ribbon.positions, axis=-1)
    radii = np.array([1, np.sqrt(3), 2]) / np.sqrt(3)
    expected = -np.isclose(distance[..., None], radii).astype(float) @ list(shells.values())
    assert len(ribbon.sites) == width * length
    assert np.array_equal(ribbon.hamiltonian, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge": "chiral"}, "'armchair' or 'zigzag'"),
        ({"width": 2.5}, "width is 2.5"),
        ({"length": 0}, "length is 0"),
        ({"length": 10**9}, "too many orbitals"),
        ({"hopping": np.nan}, "hopping is nan"),
        ({"gamma": -1}, "not positive"),
    ],
)
def test_an_impossible_ribbon_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        tdlb.geometry("graphene_ribbon", **{"edge": "zigzag", "width": 2, "length": 5} | change)


def test_a_square_strip_has_the_levels_of_a_box():
    strip = tdlb.geometry("square", width=3, length=5, hopping=0.7, onsite=2, gamma=0.3)
    along, across = (2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in (5, 3))
    levels = np.sort(2 - 0.7 * np.add.outer(along, across), axis=None)
    np.testing.assert_allclose(np.linalg.eigvalsh(strip.hamiltonian), levels, atol=1e-13)
    assert strip.positions[7].tolist() == [2, 1] and strip.hamiltonian[7, 10] == -0.7
    assert np.array_equal(strip.gamma["L"], np.diag([0.3] * 3 + [0] * 12))
    assert np.array_equal(strip.gamma["R"], np.diag([0] * 12 + [0.3] * 3))


@pytest.mark.parametrize(
    ("potential", "diagonal"),
    [(2, [2] * 6), ([1, 2, 3], [1, 1, 2, 2, 3, 3]), ([[1, 2], [3, 4], [5, 6]], range(1, 7))],
)
def test_a_potential_is_given_for_the_device_a_column_or_a_site(potential, diagonal):
    strip = tdlb.geometry("square", width=2, length=3, potential=potential)
    assert np.array_equal(strip.hamiltonian.diagonal(), diagonal)


@pytest.mark.parametrize("length", [1, 6])
def test_a_chain_between_matched_contacts_is_transparent_at_the_band_centre(length):
    sim = tdlb.Simulation(tdlb.geometry("chain", length=length, gamma=2), {}, beta=1)
    assert sim.measure("transmission", energies=0)[0, 0, 1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"potential": [1, 2]}, r"shape \(2,\)"),
        ({"potential": "high"}, "finite real numbers"),
        ({"onsite": np.inf}, "onsite is inf"),
        ({"leads": "real"}, "'wide_band' or 'exact'"),
        ({"leads": "exact", "gamma": 0.5}, "exact leads have no gamma"),
        ({"length": 10**6}, "limit is 1,000,000"),
    ],
)
def test_an_impossible_strip_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        tdlb.geometry("square", **{"width": 2, "length": 5} | change)


def test_chains_and_squares_need_no_kwant():
    code = (
        "import sys; sys.modules['kwant'] = None; import tdlb_framework as tdlb;"
        "print(tdlb.geometry('chain', length=3), tdlb.geometry('square', width=2, length=4))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "3 orbitals" in printed and "8 orbitals" in printed


def transmission(junction, energies):
    sim = tdlb.Simulation(junction, {}, beta=1)
    return sim.measure("transmission", energies=energies).sel(lead="R", source="L").values


def test_an_endless_strip_transmits_each_open_mode():
    energies, across = np.array([0.3, 1.2, 2.1, 5.5]), 2 * np.cos(np.pi * np.arange(1, 4) / 4)
    strip = tdlb.geometry("square", width=3, length=2, onsite=2, hopping=0.7, leads="exact")
    modes = (np.abs(energies[:, None] - 2 + 0.7 * across) < 1.4).sum(axis=1)
    np.testing.assert_allclose(transmission(strip, energies), modes, atol=1e-6)


def test_one_impurity_in_an_endless_chain_scatters_as_in_the_textbook():
    energies = np.array([-1.5, 0.2])
    impurity = tdlb.geometry("chain", length=1, potential=0.8, leads="exact")
    expected = 1 / (1 + 0.8**2 / (4 - energies**2))
    np.testing.assert_allclose(transmission(impurity, energies), expected, atol=1e-6)


@pytest.mark.parametrize("edge", ["armchair", "zigzag"])
@pytest.mark.parametrize(("width", "length", "further"), [(4, 3, 0.1), (5, 2, 0.1), (3, 1, 0)])
def test_an_endless_ribbon_keeps_its_atoms_and_transmits_kwants_modes(edge, width, length, further):
    import kwant

    shape = {"edge": edge, "width": width, "second_hopping": further, "third_hopping": further / 2}
    ribbon = tdlb.geometry("graphene_ribbon", **shape, length=length, leads="exact")
    finite = tdlb.geometry("graphene_ribbon", **shape, length=length)
    assert ribbon.sites == finite.sites and np.array_equal(ribbon.positions, finite.positions)
    assert np.array_equal(ribbon.hamiltonian, finite.hamiltonian)

    # Two cells of a finite ribbon, each sorted alike, give Kwant the endless one.
    cells = tdlb.geometry("graphene_ribbon", **shape, length=4)
    order = np.lexsort(np.round(cells.positions, 6).T[::-1] + 0.0)
    h, n = cells.hamiltonian[np.ix_(order, order)], 2 * width
    energies = [-0.83, 0.37, 1.41]
    modes = [kwant.physics.modes(h[:n, :n] - e * np.eye(n), h[n:, :n])[1].nmodes for e in energies]
    assert max(modes) > 0
    np.testing.assert_allclose(transmission(ribbon, energies), modes, atol=1e-6)


def test_leads_that_would_touch_each_other_are_refused():
    with pytest.raises(ValueError, match="from one lead to the other"):
        tdlb.geometry(
            "graphene_ribbon", edge="zigzag", width=2, length=1, second_hopping=0.1, leads="exact"
        )


def test_a_long_strip_is_built_without_a_dense_matrix():
    assert "100000 orbitals" in repr(tdlb.geometry("square", width=20, length=5000)).replace(
        ",", ""
    )
