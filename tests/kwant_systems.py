"""Kwant systems that several test files use."""

import kwant
import numpy as np

CHAIN = kwant.lattice.chain(norbs=1)
SQUARE = kwant.lattice.square(norbs=1)
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def chain_lead(direction, hopping=1.0, onsite=0.0):
    lead = kwant.Builder(kwant.TranslationalSymmetry([direction]))
    lead[CHAIN(0)] = onsite
    lead[CHAIN.neighbors()] = -hopping
    return lead


def chain(levels=(0.0, 0.4, 0.0), hopping=1.0, lead_hopping=1.0, directions=(-1, 1)):
    system = kwant.Builder()
    for x, level in enumerate(levels):
        system[CHAIN(x)] = level
    system[CHAIN.neighbors()] = -hopping
    for direction in directions:
        system.attach_lead(chain_lead(direction, lead_hopping))
    return system


def chain_self_energy(energy, args=()):
    """That of a half-infinite chain with unit hopping."""
    root = np.sqrt(energy - 2 + 0j) * np.sqrt(energy + 2 + 0j)
    return np.array([[(energy - root) / 2]])


def wire(lattice, cell, length, onsite, hoppings, disorder=0.0):
    """A straight wire along x. `cell` lists transverse tags; `hoppings` goes by direction."""
    dimensions = len(hoppings)
    lead = kwant.Builder(kwant.TranslationalSymmetry(-np.eye(dimensions)[0]))
    system, rng = kwant.Builder(), np.random.default_rng(1)
    for tag in cell:
        lead[lattice(0, *tag)] = onsite
        for x in range(length):
            shift = disorder * rng.normal() * np.eye(lattice.norbs)
            system[lattice(x, *tag)] = onsite if callable(onsite) else onsite + shift
    for step, hopping in zip(np.eye(dimensions, dtype=int), hoppings, strict=True):
        for builder in (system, lead):
            builder[kwant.HoppingKind(step, lattice)] = hopping
    system.attach_lead(lead)
    system.attach_lead(lead.reversed())
    return system


def three_terminal():
    """A disordered square in a magnetic field, with leads of three widths."""
    system, rng = kwant.Builder(), np.random.default_rng(0)
    for x, y in np.ndindex(5, 4):
        system[SQUARE(x, y)] = 0.4 * rng.normal()
    system[kwant.HoppingKind((0, 1), SQUARE)] = -1
    system[kwant.HoppingKind((1, 0), SQUARE)] = lambda a, b, flux: -np.exp(1j * flux * a.pos[1])
    for period, tags in [
        ((-1, 0), [(0, y) for y in range(4)]),
        ((1, 0), [(0, 1), (0, 2)]),
        ((0, 1), [(x, 0) for x in range(3)]),  # shares a corner with the first
    ]:
        lead = kwant.Builder(kwant.TranslationalSymmetry(period))
        lead[(SQUARE(*tag) for tag in tags)] = 0
        lead[SQUARE.neighbors()] = -1
        system.attach_lead(lead)
    return system.finalized()


def graphene(edge, width):
    """A short ribbon with leads of its own kind."""
    lattice = kwant.lattice.honeycomb(norbs=1)
    if edge == "zigzag":
        along, period, low, high = 0, (-1, 0), 0.2, width * np.sqrt(3) / 2 + 0.2
    else:
        along, period, low, high = 1, lattice.vec((1, -2)), -0.1, width / 2 - 0.4

    def across(position):
        return low < position[1 - along] < high

    system, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry(period))
    system[lattice.shape(lambda r: across(r) and -0.1 < r[along] < 4, (0.5, 0.9))] = 0
    lead[lattice.shape(across, (0.5, 0.9))] = 0
    for builder in (system, lead):
        builder[lattice.neighbors()] = -1
    system.attach_lead(lead)
    system.attach_lead(lead.reversed())
    return system.finalized()


def kwant_transmission(system, energy, params=None):
    """T[lead, source] from Kwant's scattering matrix, with zeros on the diagonal."""
    matrix, leads = kwant.smatrix(system, energy, params=params), range(len(system.leads))
    return np.array([[matrix.transmission(a, b) * (a != b) for b in leads] for a in leads])
