"""The same problems here and in tkwant, side by side: `make bench-tkwant`, or name the cases.

Times are CPU seconds on one thread. The reference cases and a wire of 1,400 sites are timed, with
the leads' preparation and a check of both answers. For the tutorial's problems tkwant
is refined until it converges, and its answers are saved as JSON.
"""

import json
import math
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import checked, describe_machine, deviation

# tkwant 1.1.0 uses two names that NumPy 2 has dropped.
np.math, np.trapz = math, np.trapezoid  # noqa: NPY201
warnings.filterwarnings("ignore", message=".*MUMPS.*")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import cases  # noqa: E402
import kwant  # noqa: E402
import tkwant  # noqa: E402
from long_leads import LongLeads  # noqa: E402
from tkwant_tutorials import TUTORIALS  # noqa: E402

TIMED = {"exact_cavity": 1e-6, "exact_three_leads": 1e-6, "wire": 1e-4}  # each with our tol


def timed_case(name):
    """A reference case, or one in its form: a pulse through a cold quantum point contact."""
    if name != "wire":
        return cases.with_real_leads(name)[0]

    def listed(matrix):
        return [(i, j, matrix[i, j], 0) for i, j in np.argwhere(matrix).tolist()]

    def chain(size):
        return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)

    width, length = 14, 100
    size, cell = width * length, chain(width) + 2 * np.eye(width)
    hamiltonian = np.kron(chain(length), np.eye(width)) + np.kron(np.eye(length), chain(width))
    x, y = np.mgrid[-1 : 1 : length * 1j, -1 : 1 : width * 1j].reshape(2, -1)
    hamiltonian += np.diag(np.exp(-((4 * x) ** 2)) * (0.04 + 0.3 * (y - 0.2) ** 2))
    lead = {"size": width, "cell": listed(cell), "hopping": listed(-np.eye(width))}
    return {
        "size": size,
        "hamiltonian": listed(hamiltonian),
        "leads": {
            name: lead | {"contact": listed(-np.eye(width, size, first))}
            for name, first in (("L", 0), ("R", size - width))
        },
        "bias": {"L": {"kind": "gaussian", "amplitude": 0.02, "center": 100, "width": 16}},
        "beta": np.inf,
        "mu": 0.16,
        "times": list(range(0, 301, 20)),
        "atol": 1e-6,  # on one bond's current, about a thousandth of the largest
    }


def evolved(system, operator, times, mu, temperature=0.0, **refinement):
    """What tkwant's scattering states add up to, at each time."""
    occupation = tkwant.manybody.lead_occupation(mu, temperature)
    state = tkwant.manybody.State(system, max(times), occupation, refine=not refinement)
    values = []
    for now in times:
        state.evolve(now)
        state.refine_intervals(**refinement)
        values.append(state.evaluate(operator))
    return np.real(values).reshape(len(times), -1)


def reference_in_tkwant(data):
    """Each lead's first cell joins the system, and its bias is a phase on the contact."""
    size, system, bonds = data["size"], kwant.Builder(), []
    device = kwant.lattice.chain(name="device", norbs=1)
    hamiltonian = cases.matrix(data["hamiltonian"], size)
    system[(device(i) for i in range(size))] = 0
    for i, j in np.argwhere(np.triu(hamiltonian)).tolist():
        system[device(i) if i == j else (device(i), device(j))] = hamiltonian[i, j]
    for name, lead in data["leads"].items():
        cells = kwant.lattice.chain(name=name, norbs=lead["size"])
        builder = kwant.Builder(kwant.TranslationalSymmetry([1]))
        system[cells(0)] = builder[cells(0)] = cases.matrix(lead["cell"], lead["size"])
        builder[cells(1), cells(0)] = cases.matrix(lead["hopping"], lead["size"])
        system.leads.append(kwant.builder.BuilderLead(builder, [cells(0)]))
        contact = cases.matrix(lead["contact"], max(size, lead["size"]))[: lead["size"]]
        bias = cases.waveform(data["bias"][name]) if name in data["bias"] else None
        for i in np.flatnonzero(contact.any(axis=0)).tolist():
            system[cells(0), device(i)] = with_phase(contact[:, [i]], bias)
            bonds.append((name, (device(i), cells(0))))
    system = system.finalized()
    current = kwant.operator.Current(system, where=[bond for _, bond in bonds])
    # By default tkwant converges the density on every site, which a long wire makes very slow.
    refinement = {"error_op": current, "atol": data["atol"]} if "atol" in data else {}
    flows = evolved(system, current, data["times"], data["mu"], 1 / data["beta"], **refinement)
    return 2 * flows @ np.equal.outer([name for name, _ in bonds], list(data["leads"]))


def with_phase(hopping, bias):
    if bias is None:
        return hopping
    return lambda first, second, time: hopping * np.exp(1j * bias.integral(time))


def reference_here(name):
    """Runs in a new process, so that no lead has been prepared before."""
    import xarray  # noqa: F401  (imports are not part of the job)
    from scipy import linalg, sparse  # noqa: F401

    cases.waveform({"kind": "constant", "value": 0})
    data, start = timed_case(name), time.process_time()
    result = cases.simulation_of(data, tol=TIMED[name]).measure("current", data["times"])
    seconds = time.process_time() - start
    expected = data.get("current") or result.values.tolist()  # the wire has tkwant's alone
    error = checked(result, expected, TIMED[name] + 1e-9) if "current" in data else ""
    print(json.dumps([seconds, error, expected]))


def reference(name):
    ours, mine, expected = json.loads(
        subprocess.check_output([sys.executable, __file__, "--here", name])
    )
    data, start = timed_case(name), time.process_time()
    error = deviation(reference_in_tkwant(data), expected)
    row(name, time.process_time() - start, error, ours, mine)


def row(name, theirs, error, ours, mine):
    cells = (f"`{name}`", f"{theirs:.0f} s", f"{error:.0e}", f"{ours:.2f} s", mine)
    print(f"| {' | '.join(cells)} | {theirs / ours:,.0f} |", flush=True)


def bound_states(system, mu, cells=150):
    """The filled states below the leads' bands, which tkwant has to be told. From long leads."""
    params = {"time": 0}
    inside, leads = system.hamiltonian_submatrix(params=params), []
    for lead, interface in zip(system.leads, system.lead_interfaces, strict=True):
        cell, hopping = lead.cell_hamiltonian(), lead.inter_cell_hopping()
        padded = np.pad(hopping, ((0, 0), (0, len(cell) - hopping.shape[1])))
        leads.append((cell, padded, hopping @ np.eye(len(inside))[interface]))
    bottom = min(kwant.physics.Bands(lead)(k)[0] for lead in system.leads for k in (0, np.pi))
    energies, states = np.linalg.eigh(LongLeads(inside, leads, cells, beta=1).hamiltonian)
    return [
        (e, s[: len(inside)])
        for e, s in zip(energies, states.T, strict=True)
        if e < min(bottom, mu)
    ]


def tutorial(name):
    case = TUTORIALS[name]()
    system, times = case.system, [0, *case.times]
    operator = kwant.operator.Density(system)
    if case.bond:
        operator = kwant.operator.Current(system, where=[case.bond])
    start = time.process_time()
    values = evolved(system, operator, times, case.mu, rtol=1e-3, atol=case.atol)
    for energy, amplitudes in bound_states(system, case.mu):
        boundaries = tkwant.leads.automatic_boundary(system.leads, tmax=max(times))
        state = tkwant.onebody.WaveFunction.from_kwant(system, amplitudes + 0j, boundaries, energy)
        for total, now in zip(values, times, strict=True):
            state.evolve(now)
            total += state.evaluate(operator).real
    theirs = time.process_time() - start
    values = values[1:] - case.relative * values[0]
    if not case.bond:
        values = values[:, np.lexsort(np.round([site.pos for site in system.sites], 6).T)]
    Path(f"{name}.json").write_text(
        json.dumps([[float(f"{x:.8g}") for x in each] for each in values]) + "\n"
    )
    start = time.process_time()
    result = case.solved()
    ours = time.process_time() - start
    row(name, theirs, deviation(values, result), ours, "")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        sys.exit(reference_here(sys.argv[2]))
    print(describe_machine())
    print("\n| case | tkwant | its error | here | error | ratio |\n" + "| --- " * 6 + "|")
    for each in sys.argv[1:] or (*TIMED, *TUTORIALS):
        (reference if each in TIMED else tutorial)(each)
