"""The arrays that a study file describes: ranges, matrices and contacts."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks.inputs import orbital_indices, real_number, real_vector
from ..checks.limits import require_memory
from ..sweeps.grid import require_points


def whole(value: Any) -> Any:
    """9.0 as 9, for an argument that counts something."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return [whole(each) for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def from_rows(rows: Any) -> NDArray[Any]:
    try:
        return np.atleast_2d(rows) if np.ndim(rows) == 0 else np.array(rows)
    except ValueError:
        raise ValueError(
            "its rows differ in length; give each the same number of entries"
        ) from None


def contact(hamiltonian: Any, orbitals: Any, width: Any) -> Any:
    """The diagonal Γ with that level width on those orbitals, as a sparse matrix."""
    from scipy.sparse import csr_array

    size = hamiltonian.shape[0]
    chosen, widths = orbital_indices(whole(orbitals), size), real_vector(width, "the widths")
    if not len(chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(f"orbitals is {orbitals!r:.60}; list at least one, and each only once")
    if len(widths) not in (1, len(chosen)):
        raise ValueError(
            f"it has {len(chosen)} orbitals and {len(widths)} widths; give one width, or one each"
        )
    return csr_array((np.resize(widths, len(chosen)), (chosen, chosen)), shape=(size, size))


def spaced(
    start: Any, stop: Any, num: Any, step: Any, log: bool, endpoint: bool, swept: bool
) -> NDArray[Any]:
    width = real_number(stop, "stop") - real_number(start, "start")
    if step is not None:
        if not real_number(step, "step") or width / step < 0:
            raise ValueError(f"a step of {step} does not lead from {start} to {stop}")
        steps = min(width / step, 1e18)
        # Rounding must not decide whether `stop` is reached.
        num = math.floor(steps + 1e-9) + 1 if endpoint else math.ceil(steps - 1e-9)
    if not isinstance(num := whole(num), int) or num < 1:
        raise ValueError(f"num is {num}; it must be a whole number, at least 1")
    if swept:
        require_points(num)
    require_memory(24.0 * num, f"a range of {num:,} values", "use fewer")
    if step is not None:
        return start + step * np.arange(num)
    if log and not start * stop > 0:
        raise ValueError(f"log = true needs start and stop of one sign, not {start} and {stop}")
    return (np.geomspace if log else np.linspace)(start, stop, num, endpoint=endpoint)
