"""Where a run needs a lead's self-energy.

Up to the time T, a run depends on Σ(z) along Im z = 1/T, and through its initial state on Σ at
the Matsubara energies μ + i(2n + 1)π/β.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from .grids import SHARPEST, distance, graded


@dataclass(frozen=True)
class Demand:
    """What is asked of a fit.

    Attributes
    ----------
    height : 1/T, the distance from the real axis at which a run sees Σ
    window : the range of energies that matter
    fermi : the first Matsubara energies μ + iπ/β; None if they may lie anywhere
    """

    height: float
    window: tuple[float, float]
    fermi: tuple[complex, ...] | None

    def scaled(self, center: float, scale: float, lowest: float) -> "Demand":
        """In x = (E − center)/scale, with `lowest` standing for +0."""
        low, high = ((each - center) / scale for each in self.window)
        fermi = self.fermi and tuple((each - center) / scale + 1j * lowest for each in self.fermi)
        return Demand(min(self.height / scale, 1.0) + lowest, (low, high), fermi)

    def line(self, singularities: Array) -> Array:
        """Ascending points along the height, within the window."""
        low, high = self.window
        ends = np.array([each for each in self.window if math.isfinite(each)])
        if len(ends) == 2:
            ends = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 24))) / 2
        x = graded(singularities - 1j * self.height, 4, 30)
        return np.unique(np.append(x[(low < x) & (x < high)], ends)) + 1j * self.height

    def initial(self, singularities: Array, lowest: float) -> Array:
        """The further points that the initial state needs."""
        low, high = self.window
        if self.fermi is None:
            x = graded(singularities - 1j * lowest, 2, 1)
            x = x[(low <= x) & (x <= high)]
            room = distance(x, singularities) + lowest
            return (x + 1j * room)[room < self.height]
        top, rays = min(100.0, max((high - low) / 2, self.height)), [np.empty(0, complex)]
        for first in self.fermi:
            bottom = max(first.imag, distance(np.array([first]), singularities)[0] / 10)
            if first.imag < top:
                count = max(0, int(2 * math.log(top / bottom)) + 2)
                rays.append(np.append(first, first.real + 1j * np.geomspace(bottom, top, count)))
        return np.concatenate(rays)

    def weights(self, z: Array, singularities: Array, lowest: float) -> Array:
        """How much an error at each point counts. A run of known length resolves down to 1/T."""
        resolved = min(SHARPEST, self.height) if self.height > 2 * lowest else SHARPEST
        return np.minimum(1, distance(z, singularities) / resolved)
