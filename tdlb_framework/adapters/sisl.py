"""A sisl Hamiltonian and its electrodes as a junction."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ..checks.inputs import real_number, real_vector
from ..engine.numerics.arrays import Array, dagger
from ..files.access import readable
from ..model.contacts import FrozenLead
from ..model.junction import Junction
from ..model.lead import Lead, band_of
from .electrodes import Electrode, orthonormal

_SAME_PLACE = 0.01  # Å
# Siesta can store matrices in single precision, and rounds each half of them by itself.
_HERMITIAN_TO = 1e-5
_ROUNDING = 1e-14
# A self-energy this many times the hopping is at a surface state, and no constant describes it.
_DIVERGENT = 100


def import_sisl() -> Any:
    """The `sisl` module, or an ImportError that says how to install it."""
    try:
        import sisl
    except ImportError as error:
        raise ImportError(
            f"this needs sisl, which cannot be imported ({error}); run `pip install sisl`",
            name="sisl",
        ) from error
    return sisl


def from_sisl(
    device: Any,
    electrodes: Mapping[str, Sequence[Any]],
    *,
    k: Sequence[float] = (0, 0, 0),
    leads: str = "exact",
    energy: float = 0.0,
) -> Junction:
    """A junction from sisl Hamiltonians, in eV and Å, with their overlaps and spin.

    As for TranSiesta, the device ends in a copy of each electrode's cell, or in as many as the
    electrode's hoppings span. The copies are found by the positions of their atoms.

    Parameters
    ----------
    device : sisl.Hamiltonian, or the name of a file that sisl reads one from
    electrodes : mapping from lead names to (hamiltonian, direction)
        The direction, such as "-A" or "+C", is the electrode's lattice vector that points away
        from the device. If the electrode fits in several places, a third entry gives the
        device's atom that is atom 0 of the outermost copy.
    k : three numbers
        The momentum across the transport, in the device's reciprocal lattice vectors.
    leads : "exact" or "wide_band"
        The latter takes each self-energy at `energy`.
    """
    if leads not in ("exact", "wide_band"):
        raise ValueError(f'leads is {leads!r}; it must be "exact" or "wide_band"')
    energy, momentum = real_number(energy, "energy"), real_vector(k, "the components of k")
    if len(momentum) != 3:
        raise ValueError(f"k is {k!r}; it needs one number for each of the three lattice vectors")
    if not isinstance(electrodes, Mapping) or not electrodes:
        raise TypeError('electrodes must be like {"L": (electrode, "-A"), "R": (electrode, "+A")}')
    device = _hamiltonian(device, "the device")
    given = {name: _electrode(entry, name) for name, entry in electrodes.items()}
    spins = 1 if all(h.spin.is_unpolarized for h, *_ in [[device], *given.values()]) else 2

    # A calculation is periodic along the transport too, and that joins the device's two ends.
    device = device.copy()
    for electrode, axis, _, _ in given.values():
        shares = np.linalg.solve(device.cell.T, electrode.cell[axis]) * device.lattice.length
        if momentum[along := np.abs(shares).argmax()]:
            raise ValueError(f"k is {k!r}, but an electrode runs along axis {along}; set that to 0")
        device.set_nsc(np.where(np.arange(3) == along, 1, device.nsc))
    h, s = _matrices(device, momentum, spins)

    gamma = {}
    ends: dict[str, tuple[Array, Array]] = {}
    for name, (electrode, axis, sign, atom) in given.items():
        try:
            hoppings, overlaps = _blocks(electrode, axis, sign, device, momentum, spins)
            step = sign * electrode.cell[axis]
            atoms = _copies(device.geometry, electrode.geometry, step, len(hoppings) - 1, atom)
            for other, (theirs, way) in ends.items():
                if np.isin(atoms, theirs).any() and np.allclose(_unit(step), way):
                    raise ValueError(
                        f"it lies in the place of electrode {other!r}; a direction points away "
                        'from the device, so two ends have opposite signs, as in "-A" and "+A"'
                    )
            ends[name] = atoms, _unit(step)
            orbitals = (
                spins * device.geometry.a2o(atoms, all=True)[:, None] + range(spins)
            ).ravel()
            layer = scipy.sparse.eye_array(h.shape[0], format="csr")[orbitals]
            made = orthonormal(list(hoppings), list(overlaps))
            h = h + layer.T @ scipy.sparse.csr_array(made.energy_change) @ layer
            s = s + layer.T @ scipy.sparse.csr_array(made.overlap_change) @ layer
            contact = scipy.sparse.csr_array(made.contact) @ layer
            lead = Lead.periodic(made.cell, made.hopping, contact)
            gamma[name] = lead if leads == "exact" else _frozen(lead, made, layer, energy)
        except ValueError as error:
            raise ValueError(f"electrode {name!r}: {error}") from None
    h, s = ((each + each.conj().T) / 2 for each in (h, s))
    orthogonal = abs(s - scipy.sparse.eye_array(s.shape[0])).max() <= _ROUNDING
    positions = np.repeat(device.geometry.xyz, spins * device.geometry.orbitals, axis=0)
    return Junction(h, gamma, positions, 2 // spins, overlap=None if orthogonal else s)


def _hamiltonian(source: Any, what: str) -> Any:
    sisl = import_sisl()
    if isinstance(source, str | os.PathLike):
        file = readable(source)
        try:
            source = sisl.get_sile(file).read_hamiltonian()
        except Exception as error:  # each of sisl's readers fails in its own way
            raise ValueError(f"sisl cannot read a Hamiltonian from {file}: {error}") from error
    if not isinstance(source, sisl.Hamiltonian):
        raise TypeError(f"{what} must be a sisl.Hamiltonian or a file of one, not {source!r:.60}")
    if getattr(source.spin, "is_nambu", False):
        raise NotImplementedError(
            f"{what} has Nambu spin, which from_sisl does not support; pass its matrices to "
            "tdlb.Junction, with charges="
        )
    return source


def _electrode(entry: Any, name: str) -> tuple[Any, int, int, int | None]:
    """The Hamiltonian, the axis and the sign of the way out, and the first atom if it is given."""
    if not isinstance(entry, tuple | list) or len(entry) not in (2, 3):
        raise TypeError(f'electrode {name!r} must be a pair, as in (hamiltonian, "-A")')
    source, direction, atom = (*entry, None)[:3]
    if not re.fullmatch("[+-][ABC]", way := str(direction).upper()):
        raise ValueError(
            f"electrode {name!r} has the direction {direction!r}; give a sign and a lattice "
            'vector, such as "-A" or "+C"'
        )
    return _hamiltonian(source, f"electrode {name!r}"), "ABC".index(way[1]), int(way[0] + "1"), atom


def _matrices(source: Any, k: Array, spins: int) -> tuple[Any, Any]:
    """Sparse H(k) and S(k). With two spins, those of one orbital are adjacent."""
    overlap = scipy.sparse.csr_array(source.Sk(k, dtype=complex))
    if source.spin.is_polarized:
        halves = (source.Hk(k, spin=n, dtype=complex) for n in (0, 1))
        up, down = map(scipy.sparse.kron, halves, (np.diag([1, 0]), np.diag([0, 1])))
        matrix = scipy.sparse.csr_array(up + down)
    else:
        matrix = scipy.sparse.csr_array(source.Hk(k, dtype=complex))
    for each in (matrix, overlap):
        if (excess := abs(each - each.conj().T).max()) > _HERMITIAN_TO * abs(each).max():
            raise ValueError(
                f"a sisl matrix of {source.na} atoms is not Hermitian, by {excess:.3g}; set each "
                "hopping in both directions"
            )
    h, s = (
        scipy.sparse.kron(each, np.eye(spins * source.no // each.shape[0]), format="csr")
        for each in (matrix, overlap)
    )
    return h, s


def _blocks(
    electrode: Any, axis: int, sign: int, device: Any, k: Array, spins: int
) -> tuple[Array, Array]:
    """H[j + n, j] and S[j + n, j] of cells counted outwards, from n = 0 to the last that meet."""
    own = np.zeros(3)
    entries = electrode.tocsr(0).tocoo().col // electrode.no
    for across in np.flatnonzero(electrode.lattice.sc_off[np.unique(entries)].any(axis=0)):
        if across == axis:
            continue
        vector, both = electrode.cell[across], np.vstack([device.cell, -device.cell])
        apart = np.linalg.norm(both - vector, axis=1)
        if apart.min() > _SAME_PLACE:
            raise ValueError(
                f"it is periodic along {vector.round(3).tolist()}, and the device has no such "
                "lattice vector; tile it to the device's width, or end it there with set_nsc"
            )
        own[across] = np.append(k, -k)[apart.argmin()]
    count = electrode.nsc[axis]
    steps = -sign * np.arange(count)[:, None] / count * np.eye(3)[axis]
    samples = [[each.toarray() for each in _matrices(electrode, own + q, spins)] for q in steps]
    blocks = np.fft.fft(samples, axis=0)[: count // 2 + 1] / count
    blocks[np.abs(blocks) < _ROUNDING * np.abs(blocks).max(axis=(0, 2, 3), keepdims=True)] = 0
    if electrode.orthogonal:
        blocks[0, 1] = np.eye(blocks.shape[-1])
    reach = np.flatnonzero(blocks.any(axis=(1, 2, 3))).max()
    if not reach:
        raise ValueError(
            f"its cells do not meet along {'ABC'[axis]}; check the direction, and its nsc"
        )
    return blocks[: reach + 1, 0], blocks[: reach + 1, 1]


def _copies(device: Any, cell: Any, step: Array, count: int, atom: int | None) -> Array:
    """The device's atoms that form its outermost `count` copies of `cell`, from the inside out."""
    if atom is not None and atom not in range(device.na):
        raise ValueError(f"the device has no atom {atom!r}; they run from 0 to {device.na - 1}")
    pattern = np.concatenate([cell.xyz - cell.xyz[0] - n * step for n in range(count)[::-1]])
    tree, heights = KDTree(device.xyz), device.xyz @ _unit(step)
    kinds, wanted = (np.stack([g.atoms.Z, g.orbitals], axis=1) for g in (device, cell))
    found: list[Array] = []
    for first in np.argsort(-heights, kind="stable") if atom is None else [int(atom)]:
        if found and heights[first] < heights[found[0][-cell.na]] - _SAME_PLACE:
            break
        distances, atoms = tree.query(device.xyz[first] + pattern)
        if distances.max() <= _SAME_PLACE and (kinds[atoms] == np.tile(wanted, (count, 1))).all():
            found.append(atoms)
    copies = (
        "a copy of its cell" if count == 1 else f"{count} copies of its cell, as its hoppings span"
    )
    if not found:
        raise ValueError(
            f"the device must end in {copies}, with the same atoms and orbitals in the same "
            "places, and it holds none; extend the device by the electrode"
        )
    if len(found) > 1:
        starts = [int(atoms[-cell.na]) for atoms in found]
        raise ValueError(
            f"it fits in {len(found)} places, starting at the device's atoms {starts!r:.60}; "
            f"choose one, as in (hamiltonian, direction, {starts[0]})"
        )
    blocked = tree.query(device.xyz[found[0][-cell.na :]] + step)[0] <= _SAME_PLACE
    if blocked.any():
        raise ValueError(
            f"the device must end in {copies}, but goes on beyond the outermost one, which starts "
            f"at atom {found[0][-cell.na]}; end it with a whole cell of the electrode"
        )
    return found[0]


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _frozen(lead: Lead, electrode: Electrode, layer: Any, energy: float) -> FrozenLead:
    """The lead's wide-band limit at one energy."""
    cell, hopping = electrode.cell, electrode.hopping
    turned = hopping * np.exp(2j * np.pi * np.arange(96) / 96)[:, None, None]
    bands = np.linalg.eigvalsh(cell + turned + dagger(turned))
    lows, highs = bands.min(axis=0), bands.max(axis=0)
    # Bands that cross between two momenta leave a gap of up to one step's change.
    gaps = np.flatnonzero(lows[1:] - highs[:-1] > np.abs(np.diff(bands, axis=0)).max(axis=0)[1:])
    ranges = zip(lows[np.append(0, gaps + 1)], highs[np.append(gaps, -1)], strict=True)
    band = next(((float(low), float(high)) for low, high in ranges if low < energy < high), None)
    sigma = Lead.periodic(cell, hopping, electrode.contact)(energy)
    width, size = 1j * (sigma - dagger(sigma)), np.abs(sigma).max()
    if size > _DIVERGENT * np.abs(electrode.contact).max() or np.abs(width).max() < 1e-6 * size:
        raise ValueError(
            f"it has a gap, a band edge or a surface state at energy {energy:g}, and so no "
            'wide-band limit; choose another energy, or use leads="exact"'
        )
    rates, vectors = np.linalg.eigh(width)
    width = (vectors * np.where(rates > 1e-9 * size, rates, 0)) @ dagger(vectors)
    gamma, shift = (
        layer.T @ scipy.sparse.csr_array((each + dagger(each)) / 2) @ layer
        for each in (width, sigma)
    )
    return FrozenLead(gamma, shift, energy, lambda: band_of(lead), band)
