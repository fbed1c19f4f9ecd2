"""Closed forms at zero temperature, in 120 digits. They share no code with the engine.

A lead state of energy E, raised by a step V at t = 0, leaves on the device

    ψ(E, t) = e^{−i(E + V)t} G(E + V) W + e^{−iH_eff t} [G₀(E) − G(E + V)] W

with G₀ from before the quench. Every integral over E is then a logarithm or an E₁.
"""

from functools import cache

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 120
precise = np.vectorize(mp.mpc, otypes=[object])


def dagger(matrix):
    return matrix.conj().T


def modes(hamiltonian, coupling):
    effective = mp.matrix((hamiltonian - 0.5j * coupling @ dagger(coupling)).tolist())
    energies, right = mp.eig(effective)
    return np.array(energies), np.array(right.tolist()), np.array((right**-1).tolist())


@cache
def pole_integral(pole, lag):
    """∫ e^{−iE lag} / (E − pole) over E < 0; at lag 0, less its real divergence."""
    if not lag:
        return mp.log(pole)
    start = -1j * lag * pole
    turn = 2j * mp.pi * mp.sign(lag) if start.real < 0 and pole.real < 0 else 0
    return -mp.exp(start) * (mp.e1(start) + turn)


class Steps:
    """A device with couplings W_α, under steps V_α and a quench, for one spin and t ≥ 0."""

    def __init__(self, hamiltonian, couplings, voltages, quench=None, mus=None):
        self.couplings, self.voltages = [precise(w) for w in couplings], voltages
        self.mus = mus or [0.0] * len(voltages)
        every = np.hstack(self.couplings)
        self.old = self.new = modes(precise(hamiltonian), every)
        if quench is not None:
            self.new = modes(precise(hamiltonian) + precise(quench), every)

    def _state(self, lead, channel, time):
        """ψ as terms (lag, poles, residues), each e^{−iE lag} Σ residue / (E − pole)."""
        source, time = self.couplings[lead][:, channel], mp.mpf(time)
        shift = mp.mpf(self.voltages[lead]) + self.mus[lead]
        (old, old_right, old_left), (new, right, left) = self.old, self.new
        before, after = old_right * (old_left @ source), right * (left @ source)
        evolve = (right * np.array([mp.exp(-1j * each * time) for each in new])) @ left
        return [
            (time, new - shift, after * mp.exp(-1j * shift * time)),
            (0, np.append(old - self.mus[lead], new - shift), evolve @ np.hstack([before, -after])),
        ]

    def _channels(self):
        return [(a, c) for a, w in enumerate(self.couplings) for c in range(w.shape[1])]

    def _correlation(self, t1, t2):
        total = 0
        for channel in self._channels():
            for lag, poles, residues in self._state(*channel, t1):
                for other_lag, others, conjugates in self._state(*channel, t2):
                    first, second = (
                        np.array([pole_integral(each, lag - other_lag) for each in row])
                        for row in (poles, others.conj())
                    )
                    overlaps = (first[:, None] - second) / (poles[:, None] - others.conj())
                    total = total + residues @ overlaps @ dagger(conjugates)
        return total / (2 * mp.pi)

    def lesser(self, t1, t2):
        return 1j * self._correlation(t1, t2).astype(complex)

    def propagator(self, time):
        energies, right, left = self.new
        return ((right * [mp.exp(-1j * each * time) for each in energies]) @ left).astype(complex)

    def state(self, time):
        """The currents and ρ."""
        density = self._correlation(time, time)
        currents = [-np.trace(dagger(w) @ density @ w).real for w in self.couplings]
        for lead, channel in self._channels():
            phase = mp.exp(1j * (mp.mpf(self.voltages[lead]) + self.mus[lead]) * time)
            for lag, poles, residues in self._state(lead, channel, time):
                sums = residues @ [pole_integral(each, lag - mp.mpf(time)) for each in poles]
                currents[lead] -= (
                    phase * (self.couplings[lead][:, channel].conj() @ sums)
                ).imag / mp.pi
        return np.array(currents, float), density.astype(complex)


class Chain:
    """Sites with hopping −1 between two contacts of these widths, so that T = Γ_L Γ_R / |det|²."""

    def __init__(self, levels, left, right):
        self.diagonal, self.product = precise(levels), mp.mpf(left) * right
        self.diagonal[0] -= 0.5j * left
        self.diagonal[-1] -= 0.5j * right
        # The pieces between walls give the first guesses.
        rough = self.diagonal.astype(complex)
        hopping = np.where(np.maximum(abs(rough[1:]), abs(rough[:-1])) < 1e5, -1, 0)
        pieces = np.split(np.arange(len(rough)), 1 + np.flatnonzero(hopping == 0))
        matrix = np.diag(rough) + np.diag(hopping, 1) + np.diag(hopping, -1)
        guesses = np.concatenate([np.linalg.eigvals(matrix[np.ix_(p, p)]) for p in pieces])
        poles = [self._root(mp.mpc(each)) for each in guesses]
        assert abs(sum(poles) - sum(self.diagonal)) < 1e-60
        residues = [
            self.product / (self._det(each)[1] * self._det(each.conjugate())[0].conjugate())
            for each in poles
        ]
        self.poles, self.residues = (np.append(each, np.conj(each)) for each in (poles, residues))

    def _det(self, energy):
        """det(E − H_eff) and its slope."""
        value, slope, earlier, earlier_slope = 1, 0, 0, 0
        for level in self.diagonal:
            gap = energy - level
            slope, earlier_slope = value + gap * slope - earlier_slope, slope
            value, earlier = gap * value - earlier, value
        return value, slope

    def _root(self, energy):
        for _ in range(30):
            value, slope = self._det(energy)
            energy -= value / slope
            if abs(value / slope) < 1e-55:
                break
        return energy

    def transmission(self, energy):
        return float(self.product / abs(self._det(mp.mpf(energy))[0]) ** 2)

    def warm_current(self, voltage, beta):
        lower = len(self.poles) // 2
        steps = [
            mp.digamma(0.5 + 0.5j * beta * (each - voltage) / mp.pi)
            - mp.digamma(0.5 + 0.5j * beta * each / mp.pi)
            for each in self.poles[:lower]
        ]
        return float(2 * (self.residues[:lower] @ steps).real / mp.pi)

    def current_and_noise(self, voltage):
        """With spin, for a window from 0 to `voltage`."""
        poles, residues = self.poles, self.residues
        logs = np.array([mp.log(voltage - each) - mp.log(-each) for each in poles])
        squares = residues**2 @ (1 / (poles - voltage) - 1 / poles)
        for j in range(1, len(poles)):
            squares += (
                2 * residues[j] * (residues[:j] @ ((logs[j] - logs[:j]) / (poles[j] - poles[:j])))
            )
        first = residues @ logs
        return float(first.real / mp.pi), float(2 * (first - squares).real / mp.pi)
