"""From a Kwant system to a junction."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ...checks.inputs import hermitian_matrix, real_number, square_matrix
from ...checks.limits import require_orbitals
from ...engine.numerics.arrays import Array
from ...model.junction import FrozenLead, Junction
from ...model.sites import select, site_positions
from .bands import open_range
from .importing import import_kwant
from .leads import Lead


@dataclass(frozen=True, eq=False)
class Contact:
    """A wide-band lead set by hand: the level width `gamma` on the sites `where`.

    Parameters
    ----------
    where : predicate on sites, site, collection of sites, or site family
        Indices into a finalized system's `sites` will also do.
    gamma : number, matrix, or function of a site that returns either
        A number is put on each orbital, and a matrix of a site's size on each site. A matrix
        over all the contact's orbitals, in the order of `where`, couples its sites coherently.
    """

    where: Any
    gamma: Any

    def __post_init__(self) -> None:
        import_kwant()
        if isinstance(self.where, Iterator):  # it would be empty on second use
            object.__setattr__(self, "where", tuple(self.where))


@dataclass(frozen=True)
class Source:
    """What leads back to the exact system: H without level shifts, and the attached leads."""

    hamiltonian: Any  # SciPy-sparse
    leads: Mapping[str, Lead]
    energy: float


def from_kwant(
    system: Any,
    energy: float | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    names: Sequence[str | None] | None = None,
    contacts: Mapping[str, Contact] | None = None,
    level_shift: bool = True,
    spin_degeneracy: float = 2,
) -> Junction:
    """Make a junction from a Kwant Builder or finalized system.

    Each attached lead gives Γ = i(Σ − Σ†) at `energy`. A lead that has no wide-band limit
    there (a gap, a band edge, a flat band, graphene's Dirac point) raises ValueError.

    Parameters
    ----------
    system : kwant.Builder or finalized system, finite
    energy : number, default 0
        Where the leads are evaluated; normally the simulation's `mu`.
    params : mapping
        The parameters of the system's value functions.
    names : one name for each attached lead, in Kwant's order
        None leaves that lead out. By default two leads are "L" and "R" ("R" and "L" if the
        first runs to the right and the second to the left), and others "0", "1", ...
    contacts : mapping from names to `Contact`
        A contact replaces the attached lead of the same name; any other is a further lead.
    level_shift : bool
        Add (Σ + Σ†)/2 to H, so that the transmission at `energy` is Kwant's.
    spin_degeneracy : number
        2, or 1 when the orbitals include the spin.

    Returns
    -------
    Junction
        Its orbitals are in the order of the finalized system; `sites` and `positions` have
        one entry for each.
    """
    system = _finalized(system)
    contacts = _checked_contacts(contacts)
    attached = _attached_leads(system, names, contacts, energy is not None)
    energy = 0.0 if energy is None else real_number(energy, "energy")
    params = _checked_params(params, [system, *(system.leads[i] for i in attached.values())])

    require_orbitals(system.graph.num_nodes)
    bare, counts, _ = system.hamiltonian_submatrix(params=params, sparse=True, return_norb=True)
    hamiltonian = hermitian_matrix(bare, "the Hamiltonian of the Kwant system").copy()
    require_orbitals(len(hamiltonian), len(attached) + len(contacts))
    orbitals = np.split(np.arange(len(hamiltonian)), np.cumsum(counts)[:-1])
    sites = getattr(system, "sites", range(len(counts)))
    scale = _energy_scale(hamiltonian)

    leads: dict[str, Lead] = {}
    gamma: dict[str, Any] = {}
    source = Source(bare, leads, energy)
    for name, number in attached.items():
        interface = np.array([o for i in system.lead_interfaces[number] for o in orbitals[i]], int)
        lead = leads[name] = Lead(system.leads[number], name, interface, params, scale)
        width, shift = lead.wide_band_limit(energy)
        gamma[name] = FrozenLead(
            _embedded(width, interface, len(hamiltonian)), open_range(lead, energy), source
        )
        if level_shift:
            np.add.at(hamiltonian, np.ix_(interface, interface), shift)
    for name, contact in contacts.items():
        gamma[name] = _contact_width(contact, f"contact {name!r}", sites, orbitals)

    order = [name for name in _lead_names(system, names) if name is not None and name in gamma]
    gamma = {name: gamma[name] for name in (*order, *gamma)}
    of_orbital = [site for site, count in zip(sites, counts, strict=True) for _ in range(count)]
    known = of_orbital if hasattr(system, "sites") else None
    return Junction(hamiltonian, gamma, site_positions(of_orbital), spin_degeneracy, sites=known)


def _finalized(system: Any) -> Any:
    kwant = import_kwant()
    is_builder = isinstance(system, kwant.Builder)
    if isinstance(system, kwant.system.InfiniteSystem) or (
        is_builder and system.symmetry.num_directions
    ):
        raise ValueError(
            "the Kwant system has a translational symmetry; pass the finite scattering region, "
            "with this system attached as a lead"
        )
    if is_builder:
        system = system.finalized()
    if not isinstance(system, kwant.system.FiniteSystem):
        raise TypeError(f"system must be a kwant.Builder or a finalized one, not {system!r:.60}")
    if not system.graph.num_nodes:
        raise ValueError("the Kwant system has no sites")
    return system


def _checked_contacts(contacts: Any) -> Mapping[str, Contact]:
    if contacts is None:
        return {}
    if not isinstance(contacts, Mapping) or not all(
        isinstance(contact, Contact) for contact in contacts.values()
    ):
        raise TypeError(
            'contacts must map names to contacts, as in {"L": tdlb.Contact(where, gamma=0.1)}, '
            f"not {contacts!r:.60}"
        )
    return contacts


def _checked_params(params: Any, parts: Iterable[Any]) -> dict[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params must map parameter names to values, not {params!r:.60}")
    params = dict(params or {})
    needed = {name for part in parts for name in getattr(part, "parameters", None) or ()}
    if missing := sorted(needed - set(params)):
        example = ", ".join(f"{name!r}: ..." for name in missing)
        raise ValueError(
            f"the Kwant system is missing the parameter{'s' * (len(missing) > 1)} "
            f"{', '.join(map(repr, missing))}; pass params={{{example}}}"
        )
    return params


def _lead_names(system: Any, names: Sequence[str | None] | None) -> list[str | None]:
    """One name, or None, for each attached lead."""
    count = len(system.leads)
    if names is None:
        if count != 2:
            return [str(number) for number in range(count)]
        first, second = map(_heading, system.leads)
        return ["R", "L"] if first > 0 > second else ["L", "R"]
    if isinstance(names, str | Mapping | set) or not isinstance(names, Iterable):
        raise TypeError(f'names must be a list such as ["L", "R"], not {names!r:.60}')
    if len(names) != count:
        raise ValueError(
            f"names has {len(names)} entries, but the system has {count} attached leads; "
            "give one name for each"
        )
    given = [name for name in names if name is not None]
    if len(set(given)) < len(given):
        raise ValueError(f"names {list(names)} gives two leads the same name; each needs its own")
    return list(names)


def _heading(lead: Any) -> float:
    """The x component of the direction in which a lead runs; 0 if it is unknown."""
    periods = getattr(getattr(lead, "symmetry", None), "periods", None)
    if periods is None:
        return 0.0
    period = np.asarray(periods, dtype=float)[0]
    return round(float(period[0] / np.linalg.norm(period)), 9)


def _attached_leads(
    system: Any,
    names: Sequence[str | None] | None,
    contacts: Mapping[str, Contact],
    has_energy: bool,
) -> dict[str, int]:
    """Kwant's number of each attached lead that is used, by name."""
    every = _lead_names(system, names)
    used = {name: i for i, name in enumerate(every) if name is not None and name not in contacts}
    if not used and not contacts:
        raise ValueError(
            "the Kwant system has no leads; attach some, or pass "
            'contacts={"L": tdlb.Contact(where, gamma), ...}'
        )
    if used and names is None and not has_energy and not set(contacts) <= set(every):
        raise ValueError(
            f"it is unclear whether the contacts {list(contacts)} replace the attached leads "
            f"{every} or join them; pass energy= to keep the leads, or names={[None] * len(every)} "
            "to leave them out"
        )
    return used


def _energy_scale(hamiltonian: Array) -> float:
    """A typical hopping of the device; failing that, its largest level, or 1."""
    rows, columns = np.nonzero(hamiltonian)
    sizes = np.abs(hamiltonian[rows, columns])
    hoppings = sizes[rows != columns]
    return float(hoppings.max() if len(hoppings) else sizes.max(initial=0)) or 1.0


def _embedded(block: Array, orbitals: Array, size: int) -> Array:
    matrix = np.zeros((size, size), complex)
    np.add.at(matrix, np.ix_(orbitals, orbitals), block)
    return matrix


def _contact_width(
    contact: Contact, what: str, sites: Sequence[Any], orbitals: list[Array]
) -> Array:
    """The (N, N) Γ of a hand-set contact. `orbitals` lists those of each site."""
    chosen = select(sites, contact.where, what)
    support, size = np.concatenate([orbitals[i] for i in chosen]), sum(map(len, orbitals))
    what = f"gamma of {what}"
    if not callable(contact.gamma) and np.shape(contact.gamma) == (len(support),) * 2:
        return _embedded(square_matrix(contact.gamma, what), support, size)
    blocks: list[Array] = []
    for i in chosen:
        value = contact.gamma(sites[i]) if callable(contact.gamma) else contact.gamma
        count = len(orbitals[i])
        if isinstance(value, numbers.Number) or np.shape(value) == ():
            blocks.append(real_number(value, what) * np.eye(count))
        elif np.shape(value) == (count, count):
            blocks.append(square_matrix(value, what))
        else:
            raise ValueError(
                f"{what} has shape {np.shape(value)}; it must be a number, a {count} × {count} "
                f"matrix for {sites[i]}, or a {len(support)} × {len(support)} one for the contact"
            )
    return _embedded(linalg.block_diag(*blocks), support, size)
