"""From the units of the Hamiltonian, with ħ = e = k_B = 1, to those of the laboratory."""

from dataclasses import dataclass

from ..checks.inputs import real_number

# Exact in the SI.
_CHARGE = 1.602176634e-19
_HBAR = 6.62607015e-34 / 6.283185307179586
_BOLTZMANN = 1.380649e-23


@dataclass(frozen=True)
class Units:
    """Conversion factors for a Hamiltonian whose unit of energy is `ev` electronvolts.

    Multiply a result by a factor to convert it; divide a laboratory value to get an input.
    For graphene, `Units(ev=2.7)`: `times * units.fs` is in femtoseconds, and room temperature
    is `beta = units.K / 300`.
    """

    ev: float = 1.0

    def __post_init__(self) -> None:
        if real_number(self.ev, "the unit of energy") <= 0:
            raise ValueError(f"the unit of energy is {self.ev} eV; it must be positive")

    @property
    def eV(self) -> float:
        """The unit of energy in electronvolts, and of bias in volts."""
        return self.ev

    @property
    def fs(self) -> float:
        """The unit of time in femtoseconds."""
        return 1e15 * _HBAR / (self.ev * _CHARGE)

    @property
    def uA(self) -> float:
        """The unit of current in microamperes."""
        return 1e6 * _CHARGE * self.ev * _CHARGE / _HBAR

    @property
    def K(self) -> float:
        """The unit of temperature in kelvin."""
        return self.ev * _CHARGE / _BOLTZMANN
