"""What the engine is asked to solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..device.modes import Device, Modes
from ..numerics.arrays import EPS, Array, dagger
from ..numerics.fermi import Fermi
from ..signals.signal import Signal, common_period

# Modes better conditioned than this are always used as they are.
_WELL_CONDITIONED = 30


@dataclass(frozen=True)
class Basis:
    """The modes for t > 0 and, after a quench, those of the initial state, with a weight."""

    weight: float
    modes: Modes
    initial: Modes

    @property
    def condition(self) -> float:
        return max(self.modes.condition, self.initial.condition)


@dataclass
class Problem:
    """A device in equilibrium up to t = 0, and what acts on it afterwards.

    Attributes
    ----------
    initial, device : the device before and after the quench; the same object if there is none
    biases : V_α − V_C for each lead, or None where that is zero
    drives : the terms (M_k, f_k) added to H, scaled so that ‖M_k‖ ≤ 1 and f_k is an energy
    quench : ‖u‖
    """

    initial: Device
    device: Device
    biases: Sequence[Signal | None]
    drives: Sequence[tuple[Array, Signal]]
    quench: float
    mu: float
    fermi: Fermi

    @property
    def signals(self) -> list[Signal]:
        """The biases, then the drives."""
        return [each for each in self.biases if each] + [each for _, each in self.drives]

    @property
    def cycle(self) -> tuple[float, float] | None:
        """The onset and the period that all signals share, if they do."""
        period = common_period(signal.period for signal in self.signals)
        if period is None:
            return None
        return max((signal.onset for signal in self.signals), default=0.0), period

    @property
    def shortest_period(self) -> float:
        """Infinite if no signal repeats."""
        return min((signal.period for signal in self.signals if signal.period), default=np.inf)

    def survey(self, stop: float) -> None:
        """Take a first look at the signals up to `stop`, and check what they state."""
        for signal in self.signals if stop > 0 else ():
            signal.survey(stop)
            signal.check_period(stop)

    @property
    def amplitude(self) -> float:
        """The size of the disturbance, as far as it has been seen."""
        bias = max((each.peak for each in self.biases if each), default=0.0)
        drive = sum(each.peak for _, each in self.drives)
        return bias + drive + self.quench

    def bases(self, rounding: float, initial: bool = True) -> list[Basis]:
        """Bases whose weighted results add up to the answer, to a relative error `rounding`.

        That is one basis, unless the junction is at or near an exceptional point.
        Long-time results can do without the `initial` state.
        """
        before = self.initial if initial else self.device
        own = Basis(1.0, self.device.modes, before.modes)
        if own.condition < _WELL_CONDITIONED or 10 * EPS * own.condition**2 < rounding:
            return [own]
        pairs = zip(self.device.neighbours, before.neighbours, strict=True)
        near = [Basis(weight, modes, old) for (weight, modes), (_, old) in pairs]
        return near if 2 * max(basis.condition for basis in near) < own.condition else [own]

    def equilibrium(self, modes: Modes) -> Array:
        """F(ε_j), with which ρ_eq = 1/2 + X + X† and X = R diag(F) L."""
        energies = modes.energies - self.mu
        # A mode at μ to rounding is half filled, also at zero temperature.
        energies[np.abs(energies) < 16 * EPS * modes.norm] = 0
        return self.fermi.half(energies)

    def half_density(self, modes: Modes) -> Array:
        """X = F(H_eff), of shape (N, N)."""
        return (modes.right * self.equilibrium(modes)) @ modes.left

    def density(self, modes: Modes) -> Array:
        """ρ_eq, of shape (N, N)."""
        half = self.half_density(modes)
        return half + dagger(half) + 0.5 * np.eye(len(half))

    def slowest(self, bases: Sequence[Basis], horizon: float) -> float:
        """The slowest rate that the Fermi kernel must resolve, for times up to `horizon`."""
        every = [modes for basis in bases for modes in (basis.modes, basis.initial)]
        distance = min(
            np.abs(modes.energies[: modes.bright] - self.mu).min(initial=modes.norm)
            for modes in every
        )
        return max(min(float(distance), 1 / horizon), EPS * every[0].norm)


def norm_bound(matrix: Array) -> float:
    """An upper bound on the spectral norm of a Hermitian matrix."""
    return float(min(np.abs(matrix).sum(axis=0).max(), np.linalg.norm(matrix)))
