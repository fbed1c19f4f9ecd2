"""A three-site chain under an AC bias, here and in tkwant, side by side: `make bench-tkwant`.

tkwant solves the harder problem of leads with a finite band. Their hopping is raised at
fixed Γ, which takes its answer towards the wide-band one as 1/hopping.
"""

import math
import sys
import warnings

import numpy as np
from harness import checked, describe_machine, deviation, timed

import tdlb_framework as tdlb

# tkwant 1.1.0 uses two names that NumPy 2 has dropped.
np.math, np.trapz = math, np.trapezoid  # noqa: NPY201
warnings.filterwarnings("ignore", message=".*MUMPS.*")

import kwant  # noqa: E402
import tkwant  # noqa: E402

LEVELS, WIDTH, BETA, MU = [0.2, -0.1, 0.3], 0.5, 20.0, 0.0
AMPLITUDE, OMEGA = 0.8, 1.0
TIMES = np.linspace(0, 10, 21)


def with_tdlb(**options):
    hamiltonian = np.diag(LEVELS) - np.eye(3, k=1) - np.eye(3, k=-1)
    gamma = {"L": np.diag([WIDTH, 0, 0]), "R": np.diag([0, 0, WIDTH])}
    bias = tdlb.waveform("harmonic", amplitude=AMPLITUDE, omega=OMEGA, phase=-np.pi / 2)
    junction = tdlb.Junction(hamiltonian, gamma, spin_degeneracy=1)
    return (
        tdlb.Simulation(junction, {"L": bias}, beta=BETA, mu=MU, **options)
        .measure("current", TIMES)
        .values
    )


def with_tkwant(hopping):
    """The bias of the left lead is gauged onto the hopping into the chain."""
    contact = math.sqrt(WIDTH * hopping / 2)

    def entry(inside, outside, time):
        return -contact * np.exp(-1j * AMPLITUDE / OMEGA * (1 - math.cos(OMEGA * time)))

    chain, system = kwant.lattice.chain(norbs=1), kwant.Builder()
    for x, level in enumerate([0, *LEVELS, 0]):
        system[chain(x)] = level
    system[chain.neighbors()] = -1
    system[chain(1), chain(0)], system[chain(3), chain(4)] = entry, -contact
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1,)))
    lead[chain(0)], lead[chain.neighbors()] = 0, -hopping
    system.attach_lead(lead)
    system.attach_lead(lead.reversed())
    system = system.finalized()

    current = kwant.operator.Current(system, where=[(chain(1), chain(0)), (chain(3), chain(4))])
    occupation = tkwant.manybody.lead_occupation(chemical_potential=MU, temperature=1 / BETA)
    state = tkwant.manybody.State(system, TIMES[-1], occupation)
    currents = []
    for time in TIMES:
        state.evolve(time)
        state.refine_intervals()
        currents.append(state.evaluate(current))
    return np.real(currents)


def main(hoppings):
    print(describe_machine(), end="\n\n")
    print("| lead hopping | deviation | × hopping | tkwant | tdlb | ratio |")
    print("| --- | --- | --- | --- | --- | --- |")
    # The solver for driven devices is a second route to the wide-band answer.
    checked(with_tdlb(), with_tdlb(tol=1e-8, drive=[(np.eye(3), 0.0)]))
    for hopping in hoppings:
        theirs, result = timed(lambda hopping=hopping: with_tkwant(hopping), repeats=1)
        ours, expected = timed(with_tdlb)
        error = deviation(result, expected)
        print(
            f"| {hopping:g} | {error:.2%} | {error * hopping:.2f} | {theirs:.0f} s "
            f"| {1e3 * ours:.1f} ms | {theirs / ours:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main([float(each) for each in sys.argv[1:]] or [5, 10, 20, 40])
