"""A basis that is not orthogonal describes the same device."""

import numpy as np
import pytest
from cases import random_hermitian, random_junction, relative_error

import tdlb_framework as tdlb

RNG = np.random.default_rng(5)
CHANGE = np.eye(3) + 0.3 * (RNG.normal(size=(3, 3)) + 1j * RNG.normal(size=(3, 3)))
FIELD, CONTACT = random_hermitian(RNG, 3), np.array([[-0.8, 0.2j, 0]])
BIAS = {"L": tdlb.waveform("harmonic", amplitude=0.5, omega=1, offset=0.2)}


def simulation(change, real_lead=False, driven=True):
    def changed(matrix):
        return change.conj().T @ matrix @ change

    plain = random_junction(2, size=3)
    gamma = {name: changed(each) for name, each in plain.gamma.items()}
    if real_lead:
        gamma["L"] = tdlb.lead("periodic", cell=0, hopping=-1, contact=CONTACT @ change)
    overlap = None if np.array_equal(change, np.eye(3)) else changed(np.eye(3))
    junction = tdlb.Junction(changed(plain.hamiltonian), gamma, overlap=overlap)
    drive = [(changed(FIELD), BIAS["L"])] if driven else None
    return tdlb.Simulation(
        junction, BIAS, beta=6, mu=0.1, tol=1e-5, gate=0.3, quench=changed(FIELD), drive=drive
    )


@pytest.mark.parametrize(("real_lead", "driven"), [(False, False), (False, True), (True, False)])
def test_a_change_of_basis_changes_no_current(real_lead, driven):
    plain, skew = (simulation(each, real_lead, driven) for each in (np.eye(3), CHANGE))
    cases = [("current", [1, 4]), ("charge", [0, 4]), ("dc_current",), ("noise",)]
    for arguments in cases + [("transmission",)] * (not driven):
        assert relative_error(skew.measure(*arguments), plain.measure(*arguments)) < 2e-5, arguments


def test_densities_are_mullikens_and_matrices_are_contravariant():
    plain, skew, inverse = simulation(np.eye(3)), simulation(CHANGE), np.linalg.inv(CHANGE)
    for name in ("density_matrix", "lesser"):
        expected = inverse @ plain.measure(name, [0, 2]).values @ inverse.conj().T
        assert relative_error(skew.measure(name, [0, 2]), expected) < 2e-5
    shares = 2 * np.einsum(
        "tii->ti", skew.measure("density_matrix", [0, 2]).values @ skew.junction.overlap
    )
    density = skew.measure("density", [0, 2])
    assert relative_error(density, shares.real) < 2e-5
    assert relative_error(density.sum("orbital"), plain.measure("charge", [0, 2])) < 2e-5


def test_an_overlap_is_saved_and_checked(tmp_path):
    junction = simulation(CHANGE).junction
    tdlb.save_junction(junction, tmp_path / "j.nc")
    assert np.array_equal(tdlb.load_junction(tmp_path / "j.nc").overlap, junction.overlap)
    with pytest.raises(ValueError, match="not positive definite"):
        tdlb.Junction(np.eye(2), {"L": np.eye(2)}, overlap=[[1, 2], [2, 1]])
    with pytest.raises(NotImplementedError, match="bond_current is not supported with overlap="):
        simulation(CHANGE).measure("bond_current", [1])
