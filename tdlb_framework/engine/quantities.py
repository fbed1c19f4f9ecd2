"""What can be measured in time: each as its equilibrium value, and as a readout of the motion.

All are for one spin. `gain` bounds the error in a quantity for a unit error in p.
"""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, blocks, dagger
from .modes import Modes
from .problem import Problem, norm_bound
from .readout import Entries, Traces
from .stepper import Stepper


class Currents:
    """The flow of an operator O from each lead into the device; of particles if O is None.

    I_α = −2 Im Σ_j (L Γ_α O R)_jj p_αj − (1/2) Tr[{O, Γ_α} R D R†], plus its equilibrium value.
    """

    def __init__(self, problem: Problem, operator: Array | None) -> None:
        self.operator = operator
        self.couplings = problem.device.couplings
        self.shape: tuple[int, ...] = (len(self.couplings),)
        self.norm = 1.0 if operator is None else norm_bound(operator)
        self.gain = 2 * self.norm * max(np.vdot(each, each).real for each in self.couplings)

    def equilibrium(self, problem: Problem, modes: Modes) -> Array:
        """(1/2) Tr[[Γ_α, O] (X − X†)]: zero unless the contact itself turns O."""
        if self.operator is None:
            return np.zeros(self.shape)
        half = problem.half_density(modes)
        odd = half - dagger(half)
        return np.array([np.vdot(w, self.operator @ (odd @ w)).real for w in self.couplings])

    def readout(self, stepper: Stepper) -> Traces:
        modes, size = stepper.basis.modes, stepper.size
        outward = weighted = [each[:, :size] for each in modes.outward]
        if self.operator is not None:
            weighted = [dagger(w) @ self.operator @ modes.right[:, :size] for w in self.couplings]
        weights = [
            -np.vstack([plain, other]).T @ np.vstack([other, plain]).conj()
            for plain, other in zip(outward, weighted, strict=True)
        ]
        direct = np.zeros((len(weights), len(stepper.channels), size), complex)
        for c, channel in enumerate(stepper.channels):
            lead = channel.lead
            if channel.column is None:
                direct[lead, c] = -2 * (weighted[lead].T * modes.inward[lead][:size]).sum(axis=1)
            else:
                direct[lead, c] = -2 * weighted[lead][channel.column]
        return Traces(stepper, weights, direct)


class Expectations:
    """Tr[O ρ] for a few Hermitian matrices O."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self._matrices = matrices
        self.shape: tuple[int, ...] = (len(matrices),)
        self.gain = 2 * max(
            min(np.abs(each).sum(), np.sqrt(len(each)) * np.linalg.norm(each)) for each in matrices
        )

    def of(self, densities: Array) -> Array:
        """The values for a stack of density matrices."""
        flat = densities.reshape(len(densities), -1)
        return np.stack([(flat @ each.T.ravel()).real for each in self._matrices], axis=1)

    def equilibrium(self, problem: Problem, modes: Modes) -> Array:
        return self.of(problem.density(modes)[None])[0]

    def readout(self, stepper: Stepper) -> Traces:
        right = stepper.basis.modes.right[:, : stepper.size]
        weights = [2 * (dagger(right) @ each @ right).conj() for each in self._matrices]
        direct = np.zeros((len(weights), len(stepper.channels), stepper.size), complex)
        return Traces(stepper, weights, direct)


class Elements:
    """The entries ρ[rows[n], columns[n]]."""

    gain = 2.0

    def __init__(self, rows: Array, columns: Array) -> None:
        self._rows, self._columns = rows, columns
        self.shape: tuple[int, ...] = (len(rows),)

    def of(self, densities: Array) -> Array:
        """The values for a stack of density matrices."""
        return densities[:, self._rows, self._columns]

    def equilibrium(self, problem: Problem, modes: Modes) -> Array:
        return self.of(problem.density(modes)[None])[0]

    def readout(self, stepper: Stepper) -> Entries:
        right = stepper.basis.modes.right[:, : stepper.size]
        rows, row_index = np.unique(self._rows, return_inverse=True)
        columns, column_index = np.unique(self._columns, return_inverse=True)
        few = 30 * len(self._rows) < len(rows) * len(columns)
        left, closing = right[rows], right[self._columns if few else columns].conj()

        def reduce(deviations: Array) -> Array:
            partial = left @ deviations
            if not few:
                return (partial @ closing.T)[:, row_index, column_index]
            parts = blocks(len(closing), len(partial) * stepper.size)
            return np.hstack(
                [np.einsum("tnk,nk->tn", partial[:, row_index[p]], closing[p]) for p in parts]
            )

        return Entries(stepper, reduce, self.shape)


Quantity = Currents | Expectations | Elements
