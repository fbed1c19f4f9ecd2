"""The problems of tkwant's tutorial, as Kwant systems that both tkwant and this package take.

`make bench-tkwant` solves them both ways. reference/tkwant/ keeps tkwant's answers.
"""

import math
from dataclasses import dataclass

import kwant
import numpy as np

import tdlb_framework as tdlb

LINE = kwant.lattice.chain(norbs=1)


@dataclass
class Tutorial:
    """At zero temperature: the current along `bond` if there is one, or else each site's density.

    `relative` asks for the change since t = 0. `atol` is what tkwant refines to.
    """

    system: object
    mu: float
    times: list
    bond: tuple = ()
    relative: bool = False
    atol: float = 1e-3

    def solved(self, tol=1e-6, **adapter):
        junction = tdlb.from_kwant(
            self.system, spin_degeneracy=1, **(adapter or {"leads": "exact"})
        )
        sim = tdlb.Simulation(junction, {}, beta=np.inf, mu=self.mu, tol=tol)
        if self.bond:
            into, out_of = (junction.sites.index(site) for site in self.bond)
            flows = sim.measure("bond_current", self.times)
            return flows.values[:, ((flows.source == out_of) & (flows.target == into)).values]
        density = sim.measure("density", [0, *self.times]).values
        order = np.lexsort(junction.positions.round(6).T)
        return (density[1:] - self.relative * density[0])[:, order]


def wire(levels, lead_level=0.0):
    system, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([-1]))
    for x, level in enumerate(levels):
        system[LINE(x)] = level
    lead[LINE(0)] = lead_level
    system[LINE.neighbors()] = lead[LINE.neighbors()] = -1
    system.attach_lead(lead)
    system.attach_lead(lead.reversed())
    return system


def fabry_perot():
    """A cavity of 20 sites, and a voltage of 0.6 that rises in a time of 30, as a phase."""

    def entry(inside, outside, time):
        rising = min(time, 30)
        phase = 0.3 * (rising - 30 / math.pi * math.sin(math.pi * rising / 30)) + 0.6 * (
            time - rising
        )
        return -complex(math.cos(phase), -math.sin(phase))

    system = wire([0] * 5 + [5.19615] + [-0.0956] * 20 + [5.19615] + [0] * 4)
    system[LINE(1), LINE(0)] = entry
    return Tutorial(
        system.finalized(), -1.0, list(range(10, 81, 10)), (LINE(29), LINE(28)), atol=1e-4
    )


def on_site_ramp():
    system = wire([lambda site, time: 1 + min(time / 8, 1), 1, 1, 1, 1], lead_level=1)
    return Tutorial(system.finalized(), 0.0, [2, 5, 8, 12, 20])


def bound_state():
    """An attractive site binds an electron below the band, and a pulse shakes it out."""
    well = wire([0, 0, lambda site, time: -1 + 1.5 * math.exp(-((time - 6) ** 2)), 0, 0])
    return Tutorial(well.finalized(), -1.0, [3, 6, 9, 15])


def graphene_dot():
    """A disc on one zigzag lead, with a weak pulse on an electrode."""
    lattice = kwant.lattice.honeycomb(norbs=1)
    system = kwant.Builder()
    system[lattice.shape(lambda r: math.hypot(*r) < 3.3, (0, 0))] = 0
    system[lattice.neighbors()] = -1
    system.eradicate_dangling()
    for site in list(system.sites()):
        if abs(site.pos[0]) < 0.1 and 1 < site.pos[1] < 3:
            system[site] = lambda site, time: 1e-3 * math.exp(-((time - 20) ** 2) / 100)
    symmetry = kwant.TranslationalSymmetry(lattice.vec((1, 0)))
    for family in lattice.sublattices:
        symmetry.add_site_family(family, other_vectors=[(-1, 2)])
    lead = kwant.Builder(symmetry)
    lead[lattice.shape(lambda r: -1.5 < r[1] < 1, (0, 0))] = 0
    lead[lattice.neighbors()] = -1
    system.attach_lead(lead)
    return Tutorial(system.finalized(), -2.5, [10, 20, 30], relative=True, atol=1e-4)


TUTORIALS = {each.__name__: each for each in (on_site_ramp, bound_state, graphene_dot, fabry_perot)}
