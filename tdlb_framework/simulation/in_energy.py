"""A static junction one energy at a time, with each lead's own Σ(E) and no reduction."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..checks import progress
from ..checks.matrices import Matrix
from ..engine.device.resolvent import Resolvent, open_channels
from ..engine.leads.band import Band
from ..engine.numerics.arrays import EPS, Array, blocks, dagger
from ..model.contacts import Contact, FiniteBand
from ..model.junction import Junction, parts


class InEnergy:
    """H + quench between its leads. With `thawed`, frozen Kwant leads get their bands back.

    Attributes
    ----------
    bands : for each lead, its band, or None where Σ is constant
    scale : a typical energy of the device
    """

    def __init__(
        self, junction: Junction, quench: Matrix | None = None, thawed: bool = False
    ) -> None:
        inside = parts(junction)
        self._contacts = list(inside.contacts.values())
        self.bands = [_band(contact, thawed) for contact in self._contacts]
        pairs = list(zip(self._contacts, self.bands, strict=True))
        shifts = [
            contact.shift for contact, band in pairs if not band and contact.shift is not None
        ]
        hamiltonian = sum(shifts, inside.own if quench is None else inside.own + quench)
        self.scale = float(np.median(abs(hamiltonian).sum(axis=0))) or 1.0
        orbitals = [(band or contact).orbitals for contact, band in pairs]
        self.resolvent = Resolvent(hamiltonian, orbitals, inside.overlap)

    def self_energies(
        self, energies: Array, shifts: Sequence[float] | None = None
    ) -> Iterator[tuple[float, list[Array], list[Array]]]:
        """Each energy, with Σ and W of each lead. `shifts` moves the leads' bands."""
        shifts = shifts or [0.0] * len(self.bands)
        widest = max(map(len, self.resolvent.orbitals))
        for part in blocks(len(energies), widest**2, 2**18):
            stacks = [
                band.self_energy(energies[part] - v) if band else None
                for band, v in zip(self.bands, shifts, strict=True)
            ]
            for index, energy in enumerate(energies[part].tolist()):
                progress.report((part.start + index) / len(energies))
                sigmas, couplings = [], []
                for contact, stack in zip(self._contacts, stacks, strict=True):
                    if stack is not None:
                        sigmas.append(stack[index])
                        couplings.append(open_channels(stack[index]))
                    elif not isinstance(contact, FiniteBand):
                        sigmas.append(-0.5j * contact.coupling @ dagger(contact.coupling))
                        couplings.append(contact.coupling)
                yield energy, sigmas, couplings

    def off_axis(self, energies: Array) -> list[tuple[Array, ...]]:
        """Σ of each lead, to a percent, at each of some energies above the real axis."""
        constant = next(self.self_energies(energies[:1].real))[1]
        stacks = [
            band.realise(0.01, 0.0).self_energy(energies) if band else [sigma] * len(energies)
            for band, sigma in zip(self.bands, constant, strict=True)
        ]
        return list(zip(*stacks, strict=True))

    def transmission(self, energies: Array, shifts: Sequence[float] | None = None) -> Array:
        """As (energies, lead, source), with the reflection on the diagonal."""
        result = np.empty((len(energies), len(self.bands), len(self.bands)))
        for row, (energy, *leads) in zip(result, self.self_energies(energies, shifts), strict=True):
            try:
                row[:] = self.resolvent.transmission(energy, *leads)
            except np.linalg.LinAlgError:  # exactly on a level that meets no lead
                row[:] = self.resolvent.transmission(
                    energy + 64 * EPS * (self.scale + abs(energy)), *leads
                )
        return result


def _band(contact: Contact, thawed: bool) -> Band | None:
    if isinstance(contact, FiniteBand):
        return contact.band
    return contact.frozen.exact if thawed and contact.frozen else None
