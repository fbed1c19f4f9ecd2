"""Projections of large devices, tried on small ones against the whole device."""

import numpy as np
import pytest
from scipy import sparse

import tdlb_framework as tdlb
from tdlb_framework.simulation import impulse, large, refinement

PULSE = tdlb.waveform("gaussian", amplitude=0.03, center=90, width=15)
TIMES = np.linspace(0, 240, 13)
MU = 0.7


def wire(length=40, width=6, disorder=0.4, flux=0.0, exact=False, **options):
    """A strip of a square lattice, whose disorder mixes its channels."""

    def hopping(count):
        return sparse.eye_array(count, k=1)

    across = 4 * np.eye(width) - (hopping(width) + hopping(width).T).toarray()
    along = sparse.kron(hopping(length), sparse.diags_array(np.exp(1j * flux * np.arange(width))))
    noise = disorder * np.random.default_rng(1).uniform(-0.5, 0.5, length * width)
    h = sparse.kron(sparse.eye_array(length), across) - along - along.conj().T
    leads = {}
    for name, first in (("L", 0), ("R", (length - 1) * width)):
        contact = np.eye(width, length * width, first)
        modes = np.linalg.eigh(across)[1][:, :2].T @ contact
        leads[name] = modes.T @ modes
        if exact:
            leads[name] = tdlb.lead(
                "periodic", cell=across, hopping=-np.eye(width), contact=-contact
            )
    return tdlb.Junction(sparse.csr_array(h + sparse.diags_array(noise)), leads, **options)


def on_orbitals(size, orbitals, values=1.0):
    levels = np.zeros(size)
    levels[orbitals] = values
    return sparse.diags_array(levels).tocsr()


@pytest.fixture
def states(monkeypatch):
    """Sends any device down the reduced path, and lists the sizes that the engine is given."""
    sizes, converged = [], refinement.Refinement._converged

    def counted(self, problem, request):
        sizes.append(len(problem.device.hamiltonian))
        return converged(self, problem, request)

    monkeypatch.setattr(refinement.Refinement, "_converged", counted)
    for name, value in {"SMALLEST": 0, "_SPARSE": 2, "_WORTHWHILE": 50, "_ABANDONED": 50}.items():
        monkeypatch.setattr(large, name, value)
    monkeypatch.setattr(impulse, "_DIAGONALISATION", 0)
    return sizes


@pytest.fixture
def agrees(states, monkeypatch):
    """Checks a measurement against that on the whole device. Returns the largest basis."""

    def check(junction, bias, name, times=None, options=None, tol=1e-6, **conditions):
        def measured(tol):
            sim = tdlb.Simulation(junction, bias, tol=tol, **{"beta": 200, "mu": MU, **conditions})
            return sim.measure(name, times, **options or {}).values

        states.clear()
        reduced, sizes = measured(tol), states.copy()
        with monkeypatch.context() as patch:
            patch.setattr(large, "SMALLEST", np.inf)
            whole = measured(tol / 10)
        print(name, sizes, np.abs(reduced - whole).max() / np.abs(whole).max())
        assert np.abs(reduced - whole).max() < tol * np.abs(whole).max()
        return max(sizes, default=0)

    return check


@pytest.mark.parametrize("flux", [0.0, 0.1])
def test_a_pulse_needs_a_share_of_the_states(agrees, flux):
    junction = wire(60, flux=flux)
    assert agrees(junction, {"L": PULSE}, "current", TIMES) < 200
    assert agrees(junction, {"L": PULSE}, "charge", TIMES) < 200


@pytest.mark.parametrize("change", [True, False])
@pytest.mark.parametrize("name", ["density", "bond_current"])
def test_maps_are_those_of_the_whole_device(agrees, name, change):
    assert agrees(wire(flux=0.1), {"L": PULSE}, name, TIMES[::3], {"change": change}, 1e-5) < 200


@pytest.mark.parametrize("name", ["density", "density_matrix"])
def test_chosen_orbitals_have_their_fermi_sea(agrees, name):
    agrees(wire(flux=0.1), {"L": PULSE}, name, TIMES, {"orbitals": [3, 100, 230]}, beta=np.inf)


@pytest.mark.parametrize("name", ["dc_current", "noise", "pump_current"])
def test_long_time_limits_are_those_of_the_whole_device(agrees, name):
    bias = {"L": 0.02 + tdlb.waveform("harmonic", amplitude=0.02, omega=0.015)}
    assert agrees(wire(), bias, name) < 160


def test_a_gate_and_a_jump(agrees):
    agrees(wire(), {"L": 0.05}, "current", TIMES / 8, gate=PULSE, tol=1e-4)
    agrees(wire(), {"L": 0.05}, "charge", TIMES / 8, tol=1e-6)


@pytest.mark.parametrize(
    ("bias", "beta", "tol"),
    [
        ({"L": 0.3}, np.inf, 1e-6),
        ({"L": 1.0, "R": lambda t: -0.2 * (t > 7.3)}, 30, 1e-7),
        ({"R": tdlb.waveform("square", amplitude=0.4, omega=0.9)}, 0.7, 1e-6),
    ],
)
def test_the_impulse_response_gives_the_currents_after_jumps(agrees, monkeypatch, bias, beta, tol):
    monkeypatch.setattr(impulse, "_DIAGONALISATION", 1)
    times = [40, -1, 0, 1e-5, 0.02, 0.6, 7.3, 7.31, 9, 16, 23, 23]
    assert agrees(wire(12, flux=0.1), bias, "current", times, tol=tol, beta=beta) == 0


def test_a_quench(agrees):
    barrier = on_orbitals(240, np.arange(120, 126), 0.2)
    agrees(wire(), {"L": 0.03}, "dc_current", quench=barrier)
    agrees(wire(), {}, "current", TIMES / 6, quench=barrier, tol=1e-3)
    agrees(wire(), {}, "density", TIMES[::4] / 20, {"change": True}, quench=barrier, tol=1e-3)


@pytest.mark.parametrize(("name", "options"), [("current", {}), ("bond_current", {"change": True})])
def test_a_local_drive(agrees, name, options):
    term = on_orbitals(90, [40, 44]) + sparse.coo_array(
        ([0.5j, -0.5j], ([40, 41], [41, 40])), (90, 90)
    )
    pulse = tdlb.waveform("gaussian", amplitude=0.3, center=30, width=6)
    agrees(
        wire(30, 3, flux=0.1),
        {},
        name,
        TIMES[::3] / 4,
        options,
        1e-4,
        drive=[(term, pulse)],
        mu=1.0,
    )


def test_the_flow_of_an_operator_that_the_contacts_turn(agrees):
    operator = on_orbitals(240, np.arange(240), np.arange(240) % 6 - 2.0)
    agrees(wire(flux=0.1), {"L": PULSE}, "current", TIMES, {"operator": operator}, 1e-5)


@pytest.mark.parametrize("name", ["current", "density", "charge"])
def test_overlapping_orbitals(agrees, name):
    overlap = sparse.eye_array(240) + 0.1 * (
        sparse.eye_array(240, k=6) + sparse.eye_array(240, k=-6)
    )
    agrees(wire(overlap=overlap.tocsr()), {"L": PULSE}, name, TIMES[::3], tol=1e-5)


def test_real_leads_in_the_long_run(agrees):
    junction = wire(40, 3, exact=True)
    agrees(junction, {"L": 0.05}, "dc_current", tol=1e-5, mu=1.0)
    agrees(junction, {"L": 0.05}, "noise", tol=1e-5, mu=1.0)


@pytest.mark.parametrize("name", ["current", "charge"])
def test_real_leads_under_a_pulse(agrees, name):
    pulse = tdlb.waveform("gaussian", amplitude=0.05, center=30, width=6)
    agrees(wire(20, 2, exact=True), {"L": pulse}, name, TIMES / 4, tol=1e-4, mu=1.5)
