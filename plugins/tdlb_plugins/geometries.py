"""Built-in geometries: strips along x, with leads "L" and "R" at their ends."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import tdlb_framework as tdlb

Positions = NDArray[np.float64]

_ROW = math.sqrt(3) / 2  # the distance between zigzag rows, in lattice constants
_BOND = 1 / math.sqrt(3)
_RIBBON_GAMMA, _SQUARE_GAMMA = 1 / 80, 1.0
# The simulation holds the limit on orbitals; this only spares building a hopeless lattice first.
_MAX_SITES = 1_000_000


def chain(
    length: int,
    gamma: float = _SQUARE_GAMMA,
    hopping: float = 1.0,
    onsite: float = 0.0,
    potential: ArrayLike = 0.0,
    leads: str = "wide_band",
) -> tdlb.Junction:
    """A chain of `length` sites. The other arguments are those of `square`."""
    return square(1, length, gamma, hopping, onsite, potential, leads)


def square(
    width: int,
    length: int,
    gamma: float = _SQUARE_GAMMA,
    hopping: float = 1.0,
    onsite: float = 0.0,
    potential: ArrayLike = 0.0,
    leads: str = "wide_band",
) -> tdlb.Junction:
    """A strip of the square lattice. The site at (x, y) is orbital x × width + y.

    Parameters
    ----------
    width, length : int
        The number of sites along y and along x.
    gamma : number
        The level width of each site in the first and last column.
    hopping, onsite : number
        H is minus `hopping` between neighbours, and `onsite` on the diagonal.
    potential : number, (length,) or (length, width) array
        Added to the diagonal in the device, and not in the leads.
    leads : "wide_band", or "exact" for a strip that goes on for ever, in place of `gamma`
    """
    from scipy import sparse

    width, length = _count(width, "width", 1), _count(length, "length", 1)
    _require_real(gamma=gamma, hopping=hopping, onsite=onsite)
    _require_size(width, length)
    exact = _is_exact(leads, gamma, _SQUARE_GAMMA)

    def columns(start: int, stop: int) -> Positions:
        return np.mgrid[start:stop, :width].reshape(2, -1).T.astype(float)

    positions, shells = columns(0, length), {0.0: onsite, 1.0: -hopping}
    hamiltonian = _matrix(positions, positions, shells)
    hamiltonian += sparse.diags_array(_potential(potential, width, length))
    if exact:
        ends = _exact_leads(positions, columns, length, 1, shells)
    else:
        on = {"L": positions[:, 0] == 0, "R": positions[:, 0] == length - 1}
        ends = {name: sparse.diags_array(float(gamma) * on[name]).tocsr() for name in on}
    return tdlb.Junction(hamiltonian, ends, positions)


def graphene_ribbon(
    edge: str,
    width: int,
    length: int,
    gamma: float = _RIBBON_GAMMA,
    hopping: float = 1.0,
    second_hopping: float = 0.0,
    third_hopping: float = 0.0,
    leads: str = "wide_band",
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
    leads : "wide_band", or "exact" for a ribbon that goes on for ever, in place of `gamma`
    """
    if edge not in ("armchair", "zigzag"):
        raise ValueError(f"edge is {edge!r}; it must be 'armchair' or 'zigzag'")
    armchair = edge == "armchair"
    width, length = _count(width, "width", 2 if armchair else 1), _count(length, "length", 1)
    _require_real(hopping=hopping, second_hopping=second_hopping, third_hopping=third_hopping)
    _require_size(width, length)
    exact = _is_exact(leads, gamma, _RIBBON_GAMMA)

    # Contacts come first: without Kwant, making one says how to install it.
    ends: dict[str, float] = {}
    contacts = {
        "L": tdlb.Contact(lambda site: site.pos[0] < ends["L"] + 1e-6, gamma),
        "R": tdlb.Contact(lambda site: site.pos[0] > ends["R"] - 1e-6, gamma),
    }
    import kwant

    # Both ribbons are stacks of zigzag rows; the armchair one has x and y exchanged.
    axes = -1 if armchair else 1
    vectors, basis = [(1, 0), (0.5, _ROW)], [(0, _ROW / 3), (0.5, 0)]
    lattice = kwant.lattice.general(
        [each[::axes] for each in vectors], [each[::axes] for each in basis], ["A", "B"], norbs=1
    )

    def atoms(start: int, stop: int) -> list[Any]:
        """Those from `start` to `stop` along the ribbon, in the order that Kwant gives them."""
        along, across = range(start, stop), range(width)
        rows, places = (along, across) if armchair else (across, along)
        return sorted(
            lattice.sublattices[(place - row) % 2]((place - row) // 2, row)
            for row in rows
            for place in places
        )

    def columns(start: int, stop: int) -> Positions:
        return np.array([site.pos for site in atoms(start, stop)])

    sites = atoms(0, length)
    positions = np.array([site.pos for site in sites])
    shells = {_BOND: -hopping, 1.0: -second_hopping, 2 * _BOND: -third_hopping}
    if exact:
        hamiltonian = _matrix(positions, positions, shells)
        periodic = _exact_leads(positions, columns, length, 2, shells)
        return tdlb.Junction(hamiltonian, periodic, positions, sites=sites)
    ribbon = kwant.Builder()
    ribbon[sites] = 0
    for order, value in enumerate(shells.values(), start=1):
        if value:
            ribbon[lattice.neighbors(order)] = float(value)
    ends.update(L=positions[:, 0].min(), R=positions[:, 0].max())
    return tdlb.from_kwant(ribbon, contacts=contacts)


def _exact_leads(
    device: Positions,
    columns: Callable[[int, int], Positions],
    length: int,
    period: int,
    shells: Mapping[float, float],
) -> dict[str, Any]:
    """The strip beyond each end of the device, in cells of `period` columns."""
    cells = {"L": columns(-period, 0), "R": columns(length, length + period)}
    if _matrix(cells["L"], cells["R"], shells).nnz:
        raise ValueError(
            f"length is {length}, so the hoppings reach from one lead to the other; use at least 2"
        )
    step = columns(0, period) - cells["L"]
    return {
        name: tdlb.lead(
            "periodic",
            cell=_matrix(cell, cell, shells),
            hopping=_matrix(cell + (step if name == "R" else -step), cell, shells),
            contact=_matrix(cell, device, shells),
        )
        for name, cell in cells.items()
    }


def _matrix(rows: Positions, columns: Positions, shells: Mapping[float, float]) -> Any:
    """The sparse H between two sets of sites, given its value at each distance."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    reach = max((distance for distance, value in shells.items() if value), default=0) + 1e-6
    pairs = KDTree(rows).sparse_distance_matrix(KDTree(columns), reach, output_type="ndarray")
    values = sum(float(value) * (abs(pairs["v"] - at) < 1e-6) for at, value in shells.items())
    matrix = csr_array((values, (pairs["i"], pairs["j"])), shape=(len(rows), len(columns)))
    matrix.eliminate_zeros()
    return matrix


def _potential(potential: ArrayLike, width: int, length: int) -> NDArray[np.float64]:
    """One value for each site."""
    array = np.asarray(potential.toarray() if hasattr(potential, "toarray") else potential)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"potential is {potential!r:.60}; it must hold finite real numbers")
    if array.shape not in [(), (length,), (length, 1), (1, length), (length, width)]:
        raise ValueError(
            f"potential has shape {array.shape}; give one number, one for each of the {length} "
            f"columns, or an array of shape {(length, width)}"
        )
    array = array.reshape(length, -1) if array.ndim else array
    return np.broadcast_to(array, (length, width)).astype(float).ravel()


def _is_exact(leads: str, gamma: Any, default: float) -> bool:
    if leads not in ("wide_band", "exact"):
        raise ValueError(f"leads is {leads!r}; it must be 'wide_band' or 'exact'")
    if leads == "exact" and not np.array_equal(gamma, default):
        raise ValueError(f"gamma is {gamma!r:.60}, but exact leads have no gamma; leave it out")
    return leads == "exact"


def _count(value: Any, what: str, least: int) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or value < least:
        raise ValueError(f"{what} is {value!r}; it must be a whole number, at least {least}")
    return int(float(value))


def _require_real(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"{name} is {value!r}; it must be a finite real number")


def _require_size(width: int, length: int) -> None:
    if width * length > _MAX_SITES:
        raise ValueError(
            f"width {width} by length {length} is {width * length:,} sites, too many orbitals: "
            f"the limit is {_MAX_SITES:,}; use a smaller device"
        )


@tdlb.hookimpl
def tdlb_geometries() -> dict[str, Callable[..., tdlb.Junction]]:
    return {"chain": chain, "square": square, "graphene_ribbon": graphene_ribbon}
