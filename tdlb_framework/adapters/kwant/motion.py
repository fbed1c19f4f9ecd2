"""H(t) of a Kwant system whose value functions take `time`, as tkwant's do."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from ...engine.numerics.arrays import Array
from ...model.matrix_function import MatrixFunction
from ...model.sampling import constants

TIME = "time"


class SystemMotion(MatrixFunction):
    """The on-site terms and hoppings of a finalized Builder that depend on time, and only those.

    `starts` holds the first orbital of each site, and the number of orbitals at its end.
    """

    relative = True

    def __init__(self, system: Any, params: Mapping[str, Any], starts: Array) -> None:
        super().__init__(None, int(starts[-1]), "the Hamiltonian of the Kwant system")
        terms = [((i,), *each) for i, each in enumerate(system.onsites)]
        terms += [(pair, *each) for pair, each in zip(system.graph, system.hoppings, strict=True)]
        self._params, self._calls = params, []
        places, mirrored = [], []
        for ends, value, names in terms:
            if callable(value) and isinstance(names, tuple) and TIME in names:
                at, given = names.index(TIME), [params.get(name) for name in names]
                sites = [system.sites[i] for i in ends]
                self._calls.append((value, (*sites, *given[:at]), given[at + 1 :]))
                rows, columns = (range(starts[i], starts[i + 1]) for i in (ends[0], ends[-1]))
                block = [row * self.size + column for row, column in product(rows, columns)]
                places += block
                mirrored += [len(ends) == 2] * len(block)
        # Kwant holds one direction of each hopping.
        self._hoppings = np.flatnonzero(mirrored)
        self.places = np.append(places, self._mirrored(np.array(places, int)[self._hoppings]))
        self.cost = len(self._calls)

    def hints(self) -> Array:
        functions = {id(value): value for value, _, _ in self._calls}
        return np.unique(
            np.concatenate([constants(each) for each in (*functions.values(), self._params)])
        )

    def sample(self, times: Array) -> Array:
        listed = times.tolist()
        blocks = [
            np.array([value(*before, time, *after) for time in listed], complex)
            for value, before, after in self._calls
        ]
        values = np.hstack([block.reshape(len(times), -1) for block in blocks])
        return self.hermitian(np.hstack([values, values[:, self._hoppings].conj()]), times)
