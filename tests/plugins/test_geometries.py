"""The built-in graphene ribbons."""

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
