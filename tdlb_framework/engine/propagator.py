"""The propagator of H_eff + Σ_k f_k(t) M_k across one panel, as a Taylor series."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .arrays import EPS, Array, dagger, real_times
from .panels import Rule

DEGREE = 18  # of the polynomial that stands for ∫f on a panel
_MAX_TERMS = 100


def compact(matrix: Array) -> Any:
    """The matrix in the form in which it multiplies fastest."""
    if len(matrix) < 48 or np.count_nonzero(matrix) > 0.06 * matrix.size:
        return matrix
    from scipy import sparse

    return sparse.csr_array(matrix)


@cache
def _slopes() -> Array:
    """Takes Legendre coefficients to the monomial coefficients of the derivative."""
    columns = [legendre.leg2poly(legendre.legder(row)) for row in np.eye(DEGREE + 1)]
    return np.stack([np.pad(each, (0, DEGREE - len(each))) for each in columns], axis=1)


def fit(rule: Rule, integrals: Array, accuracy: float) -> tuple[Array, float]:
    """From ∫f at the nodes (nodes, terms): the Taylor coefficients of f h/2, and their error."""
    series = rule.analysis @ integrals
    noise = 16 * EPS * np.abs(integrals).max(axis=0, initial=0)
    series[np.abs(series) < np.maximum(noise, 1e-3 * accuracy)] = 0
    error = float(np.abs(series[DEGREE + 1 :]).sum(axis=0).max(initial=0))
    return _slopes() @ series[: DEGREE + 1], error


class Propagator:
    """U(x), the propagator from the centre of a panel to x in [−1, 1], and its inverse.

    Attributes
    ----------
    entering : U(−1)⁻¹, from the panel's start to its centre
    leaving : U(1), from its centre to its end
    across : their product
    sources : U(x)⁻¹ W at the nodes, (nodes, N, channels)
    exits : W† U(x) at the nodes, (nodes, channels, N)
    """

    def __init__(
        self,
        effective: tuple[Any, Any],
        drives: Sequence[Any],
        strengths: Array,
        coupling: Array,
        rule: Rule,
        length: float,
    ) -> None:
        self.length, self._rule = length, rule
        # The adjoint of U⁻¹ obeys the equation of U, with H_eff† in place of H_eff.
        inverse = _series(effective[1], drives, strengths, length)
        self.entering = dagger(_evaluate(inverse, np.array([-1.0]))[0])
        self.sources = dagger(_evaluate(dagger(coupling) @ inverse, 2 * rule.nodes - 1))
        del inverse
        self._series = _series(effective[0], drives, strengths, length)
        self.leaving = self._series.sum(axis=0)
        self.across = self.leaving @ self.entering
        self.exits = self.projected(dagger(coupling))

    def projected(self, rows: Array) -> Array:
        """rows × U(x) at the nodes."""
        return _evaluate(rows @ self._series, 2 * self._rule.nodes - 1)

    def at(self, fractions: Array) -> Array:
        """U at these fractions of the panel."""
        return _evaluate(self._series, 2 * fractions - 1)


class Diverged(ArithmeticError):
    """The series needs a shorter panel."""


def _series(static: Any, drives: Sequence[Any], strengths: Array, length: float) -> Array:
    """The terms of U: (n + 1) U_{n+1} = −i [(h/2) H U_n + Σ_k M_k Σ_m f_km U_{n−m}]."""
    size = static.shape[0]
    degree = int(np.flatnonzero(strengths.any(axis=1)).max(initial=0))
    terms = np.empty((_MAX_TERMS, size, size), complex)
    flat = terms.reshape(_MAX_TERMS, -1).view(float)
    terms[0] = np.eye(size)
    static, quiet = static * (length / 2), 0
    for n in range(_MAX_TERMS - 1):
        total = static @ terms[n]
        depth = min(n, degree)
        if drives:
            mixed = (strengths[depth::-1].T @ flat[n - depth : n + 1]).view(complex)
            for matrix, each in zip(drives, mixed, strict=True):
                total += matrix @ each.reshape(size, size)
        np.multiply(total, -1j / (n + 1), out=terms[n + 1])
        weight = flat[n + 1] @ flat[n + 1] / size
        quiet = quiet + 1 if weight < EPS**2 else 0
        if weight > 1e8:
            break
        if quiet > 2 and n > degree:
            return terms[: n + 2]
    raise Diverged


def _evaluate(terms: Array, points: Array) -> Array:
    powers = points[:, None] ** np.arange(len(terms))
    return real_times(powers, terms.reshape(len(terms), -1)).reshape(len(points), *terms.shape[1:])
