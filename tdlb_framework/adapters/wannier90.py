"""A Wannier90 Hamiltonian as a Kwant builder: the crystal, or a wire cut from it."""

import io
import itertools
import numbers
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.inputs import real_number
from ..engine.numerics.arrays import Array
from ..files.access import PathLike, read_text
from ..files.numerals import number
from .kwant.importing import import_kwant
from .sisl import import_sisl

_BOHR = 0.529177210544  # Å
_HERMITIAN_TO = 1e-5  # eV; the file has six decimals

# ⟨m, 0|H|n, R⟩ by (R, m, n)
Hoppings = dict[tuple[tuple[int, ...], int, int], complex]


def from_wannier90(
    path: PathLike, cells: Sequence[int] | None = None, *, axis: int = 0, cutoff: float = 0.0
) -> Any:
    """A `kwant.Builder` in eV and Å, with one sublattice for each Wannier function.

    Parameters
    ----------
    path : the file SEED_hr.dat
        Those of SEED.win, SEED_centres.xyz and SEED_wsvec.dat that lie beside it give the lattice
        vectors, the functions' centres, and the shortest image of each hopping.
    cells : three whole numbers, optional
        The size of a wire along each lattice vector. It has two leads of its own cross-section,
        and goes to `tdlb.from_kwant`. Without `cells`, the builder is the infinite crystal.
    axis : 0, 1 or 2
        The lattice vector along the wire.
    cutoff : number
        Smaller hoppings are left out. A shorter range makes the leads much cheaper.
    """
    kwant, file = import_kwant(), Path(path).expanduser()
    cutoff = real_number(cutoff, "cutoff")
    if axis not in (0, 1, 2):
        raise ValueError(f"axis is {axis!r}; it must be 0, 1 or 2")
    if cells is not None and (
        np.shape(cells) != (3,) or not all(isinstance(n, numbers.Integral) and n > 0 for n in cells)
    ):
        raise ValueError(f"cells is {cells!r}; give three positive whole numbers, as in (8, 2, 1)")
    size, hoppings = _read(file, _hoppings)
    vectors, centres = np.eye(3), np.zeros((size, 3))
    seed = file.name.removesuffix("_hr.dat")
    if (win := file.with_name(f"{seed}.win")).exists():
        vectors = _read(win, _lattice_vectors)
        if (xyz := file.with_name(f"{seed}_centres.xyz")).exists():
            centres = _read(xyz, _centres, size)
    if (shifts := file.with_name(f"{seed}_wsvec.dat")).exists():
        hoppings = _read(shifts, _on_shortest_images, hoppings)
    orbitals = kwant.lattice.general(vectors, centres, name="w", norbs=1).sublattices

    crystal = kwant.Builder(kwant.TranslationalSymmetry(*vectors))
    for n, orbital in enumerate(orbitals):
        crystal[orbital(0, 0, 0)] = hoppings.get(((0, 0, 0), n, n), 0j).real
    reach = 0
    for (cell, m, n), value in hoppings.items():
        back = tuple(-each for each in cell)
        mirrored = hoppings.get((back, n, m), 0j).conjugate()
        if abs(value - mirrored) > _HERMITIAN_TO:
            raise ValueError(
                f"{file} is not Hermitian: at R = {cell}, entry ({m + 1}, {n + 1}) is {value:.6g} "
                f"and its mirror image gives {mirrored:.6g}; the file must list both R and −R"
            )
        if (cell, m) != (back, n) and abs(value := (value + mirrored) / 2) > cutoff:
            crystal[orbitals[m](0, 0, 0), orbitals[n](*cell)] = value
            reach = max(reach, abs(cell[axis]))
    if cells is None:
        return crystal
    if not reach:
        raise ValueError(f"{file} has no hopping along axis {axis}; check axis= and cutoff=")
    if cells[axis] < reach:
        raise ValueError(
            f"the hoppings span {reach} cells along axis {axis}, and the wire has only "
            f"{cells[axis]}; make it longer, or raise cutoff"
        )
    return _wire(crystal, orbitals, vectors, list(cells), axis, reach)


def _wire(
    crystal: Any, orbitals: Sequence[Any], vectors: Array, cells: list[int], axis: int, reach: int
) -> Any:
    """A block of cells, with a lead against `axis` and then one along it."""
    kwant = import_kwant()

    def cut(builder: Any, length: int) -> Any:
        counts = [length if n == axis else count for n, count in enumerate(cells)]
        for tag, orbital in itertools.product(np.ndindex(*counts), orbitals):
            builder[orbital(*tag)] = crystal[orbital(*tag)]
        for site in list(builder.sites()):
            for other in crystal.neighbors(site):
                if other in builder:
                    builder[site, other] = crystal[site, other]
        return builder

    symmetry = kwant.TranslationalSymmetry(-reach * vectors[axis])
    for orbital in orbitals:  # so that the lead's cell ends where the wire does
        symmetry.add_site_family(orbital, np.delete(np.eye(3, dtype=int), axis, axis=0))
    wire, lead = cut(kwant.Builder(), cells[axis]), cut(kwant.Builder(symmetry), reach)
    wire.attach_lead(lead)
    wire.attach_lead(lead.reversed())
    return wire


def _read(file: Path, parse: Any, *arguments: Any) -> Any:
    text = read_text(file)
    try:
        return parse(text, *arguments)
    except (ValueError, IndexError, StopIteration) as error:
        raise ValueError(
            f"{file} is not as Wannier90 writes it: {str(error) or 'it ends early'}"
        ) from None


def _hoppings(text: str) -> tuple[int, Hoppings]:
    """The number of Wannier functions, and the entries, each divided by its degeneracy."""
    sisl = import_sisl()
    title, _, body = text.partition("\n")
    lines = [line for line in body.split("\n") if line.strip()]
    size, points = int(lines[0]), int(lines[1])
    # sisl takes a file that was cut short for a whole one, or waits for ever for the rest.
    expected, found = 2 + points * (1 + 7 * size**2), len(body.split())
    if found != expected:
        raise ValueError(f"its header announces {expected:,} numbers, and it has {found:,}")
    reader = sisl.io.wannier90.hrSileWannier90(io.StringIO("\n".join([title, *lines, ""])))
    model = reader.read_hamiltonian(lattice=sisl.Lattice(1.0), dtype=np.complex128, cutoff=0)
    entries = model.tocsr(0).tocoo()
    cells = map(tuple, model.lattice.sc_off[entries.col // size].tolist())
    keys = zip(cells, entries.row.tolist(), (entries.col % size).tolist(), strict=True)
    return size, dict(zip(keys, entries.data.tolist(), strict=True))


def _lattice_vectors(text: str) -> Array:
    """sisl's reader never returns if the block's last line has a capital letter."""
    text = re.sub("[!#].*", "", text.lower())
    block = re.search(r"begin[\s:=]*unit_cell_cart\s*([a-z]*)(.*?)end", text, re.DOTALL)
    if not block or len(cells := block[2].replace(",", " ").split()) != 9:
        raise ValueError("it needs a block unit_cell_cart, with three vectors")
    vectors = np.reshape([number(cell, ".") for cell in cells], (3, 3))
    return vectors * (_BOHR if block[1] == "bohr" else 1)


def _centres(text: str, size: int) -> Array:
    rows = [line.split() for line in text.split("\n")[2:]]
    centres = np.array([row[1:4] for row in rows if row[:1] == ["X"]], float)
    if centres.shape != (size, 3):
        raise ValueError(f"it has {len(centres)} centres for {size} Wannier functions")
    return centres


def _on_shortest_images(text: str, hoppings: Hoppings) -> Hoppings:
    """Each entry shared equally among the cells R + T that the file lists for it."""
    stream = map(int, text.partition("\n")[2].split())
    moved: Hoppings = defaultdict(complex)
    left = dict(hoppings)
    for first in stream:
        cell, m, n = (first, next(stream), next(stream)), next(stream) - 1, next(stream) - 1
        count, value = next(stream), left.pop((cell, m, n), 0)
        for _ in range(count):
            moved[tuple([each + next(stream) for each in cell]), m, n] += value / count
    if left:
        raise ValueError(f"it leaves out {len(left):,} of the Hamiltonian's entries")
    return dict(moved)
