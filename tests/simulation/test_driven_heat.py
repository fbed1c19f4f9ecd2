import numpy as np
import pytest
from cases import chain_lead, random_junction, relative_error

import tdlb_framework as tdlb

SHAKE = tdlb.waveform("harmonic", amplitude=0.4, omega=1, offset=0.1)
BIAS = tdlb.waveform("harmonic", amplitude=0.5, omega=1, phase=1, offset=0.3)
LEVEL = tdlb.Junction(0.2, {"L": 0.4, "R": 0.1})
BANDED = {
    "Lorentzian": tdlb.Junction(
        0.2, {"L": tdlb.lead("lorentzian", gamma=0.4, width=2.0), "R": 0.1}
    ),
    "chains": tdlb.Junction(
        0.2, {"L": chain_lead(1, 0, contact=0.5), "R": chain_lead(1, 0, contact=0.3)}
    ),
}


@pytest.mark.parametrize("junction", [LEVEL, random_junction(0, 3), random_junction(1, 2, "LRP")])
@pytest.mark.parametrize("own", [False, True])
def test_a_drive_between_leads_that_share_orbitals_gives_the_flows_of_a_gate(junction, own):
    betas = dict(zip(junction.leads, [3, np.inf, 10], strict=False))
    options = {"beta": betas, "mu": {"L": 0.2, "R": -0.1}} if own else {"beta": 5}
    drive = [(np.eye(len(junction.hamiltonian)), SHAKE)]
    driven = tdlb.Simulation(junction, {"L": BIAS}, drive=drive, **options)
    gated = tdlb.Simulation(junction, {"L": BIAS}, gate=SHAKE, **options)
    for name in ("heat_current", "energy_current"):
        assert relative_error(driven.measure(name), gated.measure(name)) < 2e-6


@pytest.mark.parametrize("kind", BANDED)
def test_heat_and_power_balance_between_real_leads_under_a_gate(kind):
    tol = 1e-3 if kind == "chains" else 1e-6
    sim = tdlb.Simulation(BANDED[kind], {"L": BIAS}, beta=3, mu=0.1, gate=SHAKE, tol=tol)
    times = np.arange(32) * 2 * np.pi / 32
    currents = sim.measure("periodic_current", times).values
    from_bias = (BIAS(times) * currents[:, 0]).mean()
    from_gate = -(SHAKE(times) * currents.sum(axis=1)).mean()
    heat, energy = (sim.measure(name).values for name in ("heat_current", "energy_current"))
    assert heat.sum() == pytest.approx(-from_bias - from_gate, rel=3 * tol)
    assert energy.sum() == pytest.approx(-from_gate, abs=3 * tol * np.abs(energy).max())
    assert energy[1] - heat[1] == pytest.approx(0.1 * currents[:, 1].mean(), abs=tol)


def test_a_slow_bias_on_real_leads_gives_the_mean_of_the_static_heat():
    def heat(bias):
        sim = tdlb.Simulation(BANDED["Lorentzian"], {"L": bias}, beta=3, tol=1e-5)
        return sim.measure("heat_current").values

    static = [heat(0.3 + 0.5 * np.cos(phase)) for phase in np.pi * (np.arange(8) + 0.5) / 8]
    slow = heat(tdlb.waveform("harmonic", offset=0.3, amplitude=0.5, omega=0.005))
    assert relative_error(slow, np.mean(static, axis=0)) < 1e-3
