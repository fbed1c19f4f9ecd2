"""The propagator of H_eff + Σ_k f_k(t) M_k across one panel, as a Taylor series."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..numerics.arrays import EPS, Array, dagger, mix
from ..numerics.gauss_rules import Rule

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


def taylor_coefficients(rule: Rule, integrals: Array, accuracy: float) -> tuple[Array, float]:
    """From ∫f at the nodes (nodes, terms): the Taylor coefficients of f h/2, and their error."""
    series = rule.analysis @ integrals
    noise = 16 * EPS * np.abs(integrals).max(axis=0, initial=0)
    series[np.abs(series) < np.maximum(noise, 1e-3 * accuracy)] = 0
    error = float(np.abs(series[DEGREE + 1 :]).sum(axis=0).max(initial=0))
    return _slopes() @ series[: DEGREE + 1], error


class Diverged(ArithmeticError):
    """The series needs a shorter panel."""


class Series:
    """Sums the Taylor series of U(x), from the centre of a panel to x in [−1, 1].

        (n + 1) U_{n+1} = −i [(h/2) H U_n + Σ_k M_k Σ_m f_km U_{n−m}]

    The terms live in one buffer, which the next call overwrites.
    """

    def __init__(self, drives: Sequence[Array], size: int, accuracy: float) -> None:
        self._drives = [compact(matrix) for matrix in drives]
        self._terms = np.empty((_MAX_TERMS, size, size), complex)
        self._negligible = max(accuracy, EPS) ** 2 * size
        self._holds: tuple[Any, Array, float] = (None, np.empty(0), 0.0)
        self._count = 0

    def terms(self, static: Any, strengths: Array, length: float) -> Array:
        """U_n, of shape (terms, N, N), for the Taylor coefficients `strengths` of f h/2."""
        terms, held = self._terms, self._holds
        if held[0] is static and held[1] is strengths and held[2] == length:
            return terms[: self._count]
        self._holds = (None, strengths, length)
        degree = int(np.flatnonzero(strengths.any(axis=1)).max(initial=-1))
        backwards = np.ascontiguousarray(strengths[: degree + 1][::-1].T)
        flat = terms.reshape(_MAX_TERMS, -1).view(float)
        terms[0] = np.eye(len(terms[0]))
        scaled, quiet = static * (length / 2), 0
        for n in range(_MAX_TERMS - 1):
            total = scaled @ terms[n]
            if degree >= 0:
                depth = min(n, degree)
                mixed = (backwards[:, degree - depth :] @ flat[n - depth : n + 1]).view(complex)
                for matrix, each in zip(self._drives, mixed, strict=True):
                    total += matrix @ each.reshape(total.shape)
            np.multiply(total, -1j / (n + 1), out=terms[n + 1])
            weight = np.einsum("i,i->", flat[n + 1], flat[n + 1])
            quiet = quiet + 1 if weight < self._negligible else 0
            if weight > 1e8 * len(total):
                break
            if quiet > 1 and n > degree:
                self._holds, self._count = (static, strengths, length), n + 2
                return terms[: n + 2]
        raise Diverged


class Propagator:
    """U and its inverse on one panel. `effective` holds the static H_eff and its adjoint.

    Attributes
    ----------
    to_centre : U(−1)⁻¹, from the panel's start to its centre
    to_end : U(1), from its centre to its end
    across : their product
    sources : U(x)⁻¹ W at the nodes, (nodes, N, channels)
    exits : W† U(x) at the nodes, (nodes, channels, N)
    """

    def __init__(
        self,
        series: Series,
        effective: tuple[Any, Any],
        strengths: Array,
        coupling: Array,
        rule: Rule,
        length: float,
    ) -> None:
        self.length, self.strengths, self._nodes = length, strengths, 2 * rule.nodes - 1
        self._terms = partial(series.terms, effective[0], strengths, length)
        # The adjoint of U⁻¹ obeys the equation of U, with H_eff† in place of H_eff.
        inverse = series.terms(effective[1], strengths, length)
        self.to_centre = dagger(_evaluate(inverse, np.array([-1.0]))[0])
        self.sources = dagger(_evaluate(_project(dagger(coupling), inverse), self._nodes))
        self.to_end = self.at(np.ones(1))[0]
        self.across = self.to_end @ self.to_centre
        self.exits = self.projected(dagger(coupling))

    @property
    def nbytes(self) -> int:
        return 3 * self.across.nbytes + 2 * self.exits.nbytes

    def projected(self, rows: Array) -> Array:
        """rows × U(x) at the nodes."""
        return _evaluate(_project(rows, self._terms()), self._nodes)

    def at(self, fractions: Array) -> Array:
        """U at these fractions of the panel."""
        return _evaluate(self._terms(), 2 * fractions - 1)


def _project(rows: Array, terms: Array) -> Array:
    """rows @ terms. Contacts touch few orbitals, so most columns of `rows` are zero."""
    used = np.flatnonzero(rows.any(axis=0))
    return rows[:, used] @ terms[:, used]


def _evaluate(terms: Array, points: Array) -> Array:
    return mix(points[:, None] ** np.arange(len(terms)), terms)
