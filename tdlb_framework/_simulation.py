"""A junction, what drives it, and the accuracy wanted."""

import contextlib
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._checks import hermitian_matrix, real_number, real_vector, unknown
from ._junction import Junction
from ._registry import registry
from ._solver import Solver
from ._waveform import Waveform, as_waveform
from .engine.arrays import Array

if TYPE_CHECKING:
    import xarray

Bias = float | Callable[..., Any] | Waveform
MAX_POLES = 1_000_000


class Simulation:
    """A junction in equilibrium up to t = 0, and driven from then on. It is immutable.

    Parameters
    ----------
    junction : Junction
    bias : mapping from lead names to a number (a step at t = 0), a function V(t) or a waveform
        A lead that is left out is unbiased.
    beta, mu : the inverse temperature (`np.inf` for zero) and the chemical potential
    tol : the bound on the error, relative to a result's largest entry
    fermi : "auto", or the name of a Fermi expansion, which gets as many poles as `tol` needs
    poles : with a named expansion, use exactly this many, uncorrected
    gate : V_C(t), a uniform shift of the device's levels
    quench : a Hermitian matrix u, added to H from t = 0
    drive : a list of (Hermitian matrix, waveform) terms, added to H from t = 0

    Attributes
    ----------
    Each parameter, with numbers and functions turned into waveforms; and
    solver : the arrays from which observables are built
    """

    junction: Junction
    bias: Mapping[str, Waveform]
    beta: float
    mu: float
    tol: float
    fermi: str
    poles: int | None
    gate: Waveform | None
    quench: Array | None
    drive: tuple[tuple[Array, Waveform], ...]
    solver: Solver

    def __init__(
        self,
        junction: Junction,
        bias: Mapping[str, Bias],
        *,
        beta: float,
        mu: float = 0.0,
        tol: float = 1e-6,
        fermi: str = "auto",
        poles: int | None = None,
        gate: Bias | None = None,
        quench: ArrayLike | None = None,
        drive: Sequence[tuple[ArrayLike, Bias]] | None = None,
    ) -> None:
        if not isinstance(junction, Junction):
            raise TypeError(
                f"a simulation needs a tdlb.Junction, not {junction!r:.60}; "
                "convert a Kwant system with tdlb.from_kwant"
            )
        if not isinstance(bias, Mapping):
            raise TypeError('bias must map lead names to voltages, as in {"L": 0.5}, or be {}')
        for lead in bias:
            if lead not in junction.gamma:
                raise unknown("lead", lead, junction.leads)
        beta, tol = real_number(beta, "beta", infinite=True), real_number(tol, "tol")
        if beta <= 0:
            raise ValueError(f"beta is {beta}; it must be positive, or np.inf for zero temperature")
        if not 0 < tol < 1:
            raise ValueError(f"tol is {tol}; it must lie between 0 and 1")
        _check_expansion(fermi, poles, beta)
        size = len(junction.hamiltonian)
        vars(self).update(
            junction=junction,
            bias=MappingProxyType(
                {lead: _waveform(each, f"the bias of lead {lead!r}") for lead, each in bias.items()}
            ),
            beta=beta,
            mu=real_number(mu, "mu"),
            tol=tol,
            fermi=fermi,
            poles=None if poles is None else int(poles),
            gate=None if gate is None else _waveform(gate, "the gate"),
            quench=None if quench is None else hermitian_matrix(quench, "the quench", size),
            drive=() if drive is None else _drive(drive, size),
        )
        vars(self)["solver"] = Solver(self)

    def measure(
        self, name: str, times: ArrayLike | None = None, **options: Any
    ) -> "xarray.DataArray":
        """Measure the observable of that name, at `times` if it depends on time."""
        import xarray

        offer = registry().find("observable", name)
        result = offer(self, None if times is None else real_vector(times, "the times"), **options)
        if not isinstance(result, xarray.DataArray):
            raise TypeError(f"observable {name!r} returned {result!r:.60}, not a DataArray")
        result.name = name
        result.attrs.setdefault("tol", self.tol)
        return result

    def expectation(self, matrix: ArrayLike, times: ArrayLike) -> "xarray.DataArray":
        """Tr[matrix ρ(t)], spin included, with the dimension time."""
        import xarray

        values = self.solver.expectation(matrix, times)
        coords = {"time": real_vector(times, "the times")}
        return xarray.DataArray(values, coords, "time", "expectation", {"tol": self.tol})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Simulation is immutable; make a new one to change {name}")

    def __repr__(self) -> str:
        return f"<Simulation of {self.junction!r}, beta={self.beta:g}, bias={dict(self.bias)!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {name: value for name, value in vars(self).items() if name != "solver"}
        return _restore, ({**arguments, "bias": dict(self.bias)},)


def _restore(arguments: dict[str, Any]) -> Simulation:
    return Simulation(**arguments)


def _waveform(value: Any, what: str) -> Waveform:
    """As a waveform. A plain function is tried once, so that a complex one fails early."""
    if callable(value) and not isinstance(value, Waveform):
        sample = 0.0
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            sample = value(np.float64(0.37))
        if isinstance(sample, complex) and abs(sample.imag) > 1e-9 * max(abs(sample), 1e-6):
            raise ValueError(f"{what} is complex at t = 0.37 ({sample:.6g}); it must be real")
    return as_waveform(value, what)


def _check_expansion(fermi: str, poles: int | None, beta: float) -> None:
    if fermi != "auto":
        registry().find("Fermi expansion", fermi)
        if math.isinf(beta):
            raise ValueError(
                f"the Fermi expansion {fermi!r} has no poles at zero temperature; "
                "use fermi='auto', or a finite beta"
            )
    if poles is not None:
        if fermi == "auto":
            raise ValueError("poles= needs the name of an expansion, such as fermi='pade'")
        if not isinstance(poles, numbers.Integral) or not 1 <= poles <= MAX_POLES:
            raise ValueError(f"poles is {poles!r}; it must be a whole number, 1 to {MAX_POLES:,}")


def _drive(terms: Any, size: int) -> tuple[tuple[Array, Waveform], ...]:
    checked = []
    for index, term in enumerate(terms if isinstance(terms, Sequence) else [None]):
        if not isinstance(term, tuple | list) or len(term) != 2:
            raise TypeError("drive must be a list of pairs, as in [(matrix, waveform)]")
        matrix = hermitian_matrix(term[0], f"the matrix of drive term {index}", size)
        checked.append((matrix, _waveform(term[1], f"the waveform of drive term {index}")))
    return tuple(checked)
