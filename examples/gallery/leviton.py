"""A Lorentzian pulse sends one electron along a quantum Hall edge of 54,000 sites."""

import warnings

import kwant
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import erfc

import tdlb_framework as tdlb

# Run as a script, it takes the full size. The tests import it, and get a sixteenth of the sites.
scale = 1 if __name__ == "__main__" else 1 / 4
length, width = round(420 * scale), round(140 * scale)
flux, mu = 0.2, 0.38  # between the first two Landau levels, so that one channel runs along the edge
duration, center = 25.0, 190.0


def inside(position):
    """A bar with a round notch in each side."""
    x, y = position
    from_notch = np.hypot(x - length / 2, width / 2 - abs(y - (width - 1) / 2))
    return 0 <= x < length and 0 <= y < width and from_notch > 0.28 * width


def hopping(to, start):
    return -np.exp(1j * flux * (to.pos[0] - start.pos[0]) * start.pos[1])


lattice = kwant.lattice.square(norbs=1)
bar, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
bar[lattice.shape(inside, (0, 0))] = lead[(lattice(0, y) for y in range(width))] = 4
bar[lattice.neighbors()] = lead[lattice.neighbors()] = hopping
bar.attach_lead(lead)
bar.attach_lead(lead.reversed())
junction = tdlb.from_kwant(bar, energy=mu, spin_degeneracy=1)


def voltage(t):
    """Its area is 2π. Its far tail is faded in, since a jump would reach the whole band."""
    return 2 * duration / ((t - center) ** 2 + duration**2) * erfc((60 - t) / 19) / 2


times = np.linspace(0, center + 1.45 * length, 41)
sim = tdlb.Simulation(junction, {"L": voltage}, beta=500, mu=mu, tol=1e-2)
with warnings.catch_warnings():
    # Wide-band contacts are meant here: a chiral edge state cannot turn back at them anyway.
    warnings.simplefilter("ignore", tdlb.WideBandWarning)
    added = sim.measure("density", times, change=True)

snapshots = added[[14, 24, 36]]
figure, ax = plt.subplots(figsize=(9, 4.4), layout="constrained")
tdlb.plot.lattice(junction, density=snapshots.sum("time"), ax=ax)
ax.set_title(
    r"added at $t = {:.0f}$, ${:.0f}$ and ${:.0f}\,\hbar/E$".format(*snapshots.time.values)
)
figure.savefig("leviton.png", dpi=100)
if __name__ == "__main__":
    film = tdlb.plot.animate(junction, density=added[5:])
    film.save("leviton.gif", dpi=60)
