"""All that acts on an extended model from t = 0, still as sparse matrices."""

import numpy as np

from ..checks.matrices import Matrix, diagonal, sparse
from ..model.waveform import Waveform
from .excitation import Excitation
from .extension import Extended, Terminal, padded
from .nambu import phase_terms


class Perturbation:
    """The excitation of a simulation up to `stop`, on the orbitals of one model.

    Attributes
    ----------
    biases : the shift of each terminal's reservoir, or None
    quench : the user's; None if there is none
    drives : the user's terms and those in `turning`, each a matrix, a waveform and a label
    turning : the terms that turn a superconductor's contact, each with its lead
    shifted : a bias shifts a terminal's extra orbitals too; the projector on them, and that bias
    """

    def __init__(self, excitation: Excitation, model: Extended, stop: float) -> None:
        sim, size = excitation.sim, model.size
        self.biases = [excitation.bias(each.lead, each.charge) for each in model.terminals]
        self.quench = None if sim.quench is None else padded(sim.quench, size)
        self.drives = [(padded(m, size), f, label) for m, f, label in excitation.terms(stop)]
        self.turning: list[tuple[int, Matrix, Waveform]] = []
        self.shifted = []
        for terminal, bias in zip(model.terminals, self.biases, strict=True):
            whole = excitation.biases[terminal.lead]
            if whole and not terminal.charge and terminal.share is not None:
                charges = np.asarray(sim.junction.charges)
                for matrix, waveform in phase_terms(terminal.share, charges, whole, stop):
                    self.turning.append((terminal.lead, matrix, waveform))
                    self.drives.append((matrix, waveform, whole.label))
            elif bias and len(terminal.extra):
                self.shifted.append((extra_projector(terminal, size), bias))


def extra_projector(terminal: Terminal, size: int) -> Matrix:
    projector = sparse(diagonal(np.isin(np.arange(size), terminal.extra) + 0j))
    projector.eliminate_zeros()
    return projector
