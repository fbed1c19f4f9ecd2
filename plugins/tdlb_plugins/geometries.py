"""Built-in geometries."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import tdlb_framework as tdlb

_ROW = math.sqrt(3) / 2  # the distance between zigzag rows, in lattice constants
# from_kwant holds the limit on orbitals; this only spares building a hopeless lattice first.
_MAX_ATOMS = 100_000


def graphene_ribbon(
    edge: str,
    width: int,
    length: int,
    gamma: float = 1 / 80,
    hopping: float = 1.0,
    second_hopping: float = 0.0,
    third_hopping: float = 0.0,
) -> tdlb.Junction:
    """A graphene ribbon along x, with leads "L" and "R" on its outermost atoms.

    Parameters
    ----------
    edge : "armchair" or "zigzag"
    width, length : int
        Armchair: `width` dimer lines by `length` zigzag rows. Zigzag: `width` chains of
        `length` atoms. Either has width × length atoms, and lattice constant 1.
    gamma : number
        The level width of each contacted atom.
    hopping, second_hopping, third_hopping : number
        H is minus these between first, second and third neighbours.
    """
    if edge not in ("armchair", "zigzag"):
        raise ValueError(f"edge is {edge!r}; it must be 'armchair' or 'zigzag'")
    armchair = edge == "armchair"
    width, length = _count(width, "width", 2 if armchair else 1), _count(length, "length", 1)
    hoppings = {
        "hopping": hopping,
        "second_hopping": second_hopping,
        "third_hopping": third_hopping,
    }
    for name, value in hoppings.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"{name} is {value!r}; it must be a finite real number")
    if width * length > _MAX_ATOMS:
        raise ValueError(
            f"a ribbon of width {width} and length {length} has {width * length:,} atoms, far too "
            "many orbitals to diagonalise; use a smaller one"
        )

    # Contacts come first: without Kwant, making one says how to install it.
    ends: dict[str, float] = {}
    contacts = {
        "L": tdlb.Contact(lambda site: site.pos[0] < ends["L"] + 1e-6, gamma),
        "R": tdlb.Contact(lambda site: site.pos[0] > ends["R"] - 1e-6, gamma),
    }
    import kwant

    # Both ribbons are stacks of zigzag rows; the armchair one has x and y exchanged.
    rows, atoms, axes = (length, width, -1) if armchair else (width, length, 1)
    vectors, basis = [(1, 0), (0.5, _ROW)], [(0, _ROW / 3), (0.5, 0)]
    lattice = kwant.lattice.general(
        [each[::axes] for each in vectors], [each[::axes] for each in basis], ["A", "B"], norbs=1
    )
    ribbon = kwant.Builder()
    for row in range(rows):
        for atom in range(atoms):
            cell, sublattice = divmod(atom - row, 2)
            ribbon[lattice.sublattices[sublattice](cell, row)] = 0
    for order, value in enumerate(hoppings.values(), start=1):
        if value:
            ribbon[lattice.neighbors(order)] = -float(value)
    along = [site.pos[0] for site in ribbon.sites()]
    ends.update(L=min(along), R=max(along))
    return tdlb.from_kwant(ribbon, contacts=contacts)


def _count(value: Any, what: str, least: int) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or value < least:
        raise ValueError(f"{what} is {value!r}; it must be a whole number, at least {least}")
    return int(float(value))


@tdlb.hookimpl
def tdlb_geometries() -> dict[str, Callable[..., tdlb.Junction]]:
    return {"graphene_ribbon": graphene_ribbon}
