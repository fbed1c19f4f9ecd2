"""The auxiliary-mode equations of motion in the site basis, by adaptive Runge-Kutta.

This is the usual method of time-dependent NEGF codes, and shares no code with the engine.
With Γ_α = W_α W_α†, rates ν_l = ζ_l/β and weights w_l = η_l/β,

    dA_αl/dt = −[ν_l + i(H_eff(t) − μ − V_α(t))] A_αl + W_α
    dρ/dt = −i(H_eff ρ − ρ H_eff†) + Γ/2 − i Σ_α (P_α W_α† − h.c.),    P_α = Σ_l w_l A_αl
"""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.integrate import solve_ivp


def pade_poles(count):
    """From the eigenvectors of the continued fraction's matrix."""
    k = np.arange(1, 2 * count)
    values, vectors = linalg.eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(4 * k**2 - 1))
    return 1 / values[count:], vectors[0, count:] ** 2 / (4 * values[count:] ** 2)


def solve(
    junction, bias, times, *, beta, poles, mu=0.0, gate=None, quench=None, drive=(), jumps=(),
    rtol=1e-11, method="DOP853",
):  # fmt: skip
    """The currents (times, leads), and ρ (times, N, N), at sorted times ≥ 0."""
    size, times = len(junction.hamiltonian), np.asarray(times, float)
    factors = []
    for gamma in junction.gamma.values():
        values, vectors = np.linalg.eigh(gamma)
        kept = values > 1e-13 * values.max()
        factors.append(vectors[:, kept] * np.sqrt(values[kept]))
    coupling = np.hstack(factors)
    member = np.repeat(np.eye(len(factors)), [w.shape[1] for w in factors], axis=1)
    rates, weights = poles[0] / beta, poles[1] / beta
    width = sum(junction.gamma.values())
    effective = junction.hamiltonian - 0.5j * width - mu * np.eye(size)

    resolvents = [np.linalg.inv(rate * np.eye(size) + 1j * effective) for rate in rates]
    half = -1j * np.tensordot(weights, resolvents, 1)
    density = 0.5 * np.eye(size) + half + half.conj().T
    modes = np.stack([each @ coupling for each in resolvents], axis=2)  # (N, channels, poles)

    store = sparse.csr_array if size > 40 else np.asarray
    static = store(-1j * (effective + (0 if quench is None else quench)))
    drives = [(store(-1j * np.asarray(matrix)), waveform) for matrix, waveform in drive]
    contacts = np.flatnonzero(width.any(axis=0))
    exits, source = coupling[contacts].conj().T, 0.25 * width[:, contacts]
    voltages = [bias.get(lead, 0.0) for lead in junction.leads]

    def unpack(state):
        return state[: size**2].reshape(size, size), state[size**2 :].reshape(modes.shape)

    def slope(t, state, low, high):
        t = min(max(t, low), high)  # stay on one side of a jump
        rho, auxiliary = unpack(state)
        generator = static
        for matrix, waveform in drives:
            generator = generator + float(waveform(t)) * matrix
        shifts = np.array([v(t) if callable(v) else v for v in voltages], float) @ member
        shifts -= 0 if gate is None else gate(t)
        result = np.empty_like(state)
        d_rho, d_auxiliary = unpack(result)
        flow = generator @ rho
        flow[:, contacts] += source - 1j * (auxiliary @ weights) @ exits
        np.add(flow, flow.conj().T, out=d_rho)
        np.multiply(auxiliary, 1j * shifts[:, None] - rates, out=d_auxiliary)
        d_auxiliary += (generator @ auxiliary.reshape(size, -1)).reshape(modes.shape)
        d_auxiliary += coupling[:, :, None]
        return result

    def observe(state):
        rho, auxiliary = unpack(state)
        inflow = 2 * (coupling.conj() * (auxiliary @ weights)).imag
        inflow += (coupling.conj() * (0.5 * coupling - rho @ coupling)).real
        return member @ inflow.sum(axis=0) * junction.spin_degeneracy, rho.copy()

    state = np.concatenate([density.ravel(), modes.ravel()])
    results = {0.0: observe(state)}
    edges = np.unique([0.0, *times, *(t for t in jumps if 0 < t < times[-1])])
    for start, stop in pairwise(edges):
        inside = (start + 1e-12 * (stop - start), stop - 1e-12 * (stop - start))
        solution = solve_ivp(
            slope, (start, stop), state, method, [stop], rtol=rtol, atol=rtol / 100, args=inside
        )
        state = solution.y[:, -1]
        results[stop] = observe(state)
    return tuple(np.array([results[t][k] for t in times]) for k in (0, 1))
