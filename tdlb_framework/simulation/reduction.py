"""Reduces a junction and its conditions to the engine's problem: a small matrix with losses."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..checks.limits import require_memory
from ..engine.numerics.arrays import Array
from ..engine.numerics.fermi import Exact, Fermi, Finite
from ..engine.problem.problem import Problem, norm_bound
from ..engine.signals.phase_integral import PhaseIntegral
from ..engine.signals.signal import Signal
from ..hooks.registry import registry
from ..model.junction import parts
from ..model.waveform import Waveform, as_signal
from .conditions import Conditions


def reduced(sim: Conditions) -> Problem:
    """The problem of a simulation. A uniform gate is the opposite bias in every lead."""
    biases: list[Signal | None] = []
    for lead in sim.junction.leads:
        bias: Waveform | None = sim.bias.get(lead)
        label = f"the bias of lead {lead!r}"
        if sim.gate is not None:
            label = "the gate" if bias is None else f"{label} less the gate"
            bias = -sim.gate if bias is None else bias - sim.gate
        biases.append(None if bias is None or _is_zero(bias) else as_signal(bias, label))
    drives = [
        (matrix / norm, as_signal(norm * waveform, f"the waveform of drive term {index}"))
        for index, (matrix, waveform) in enumerate(sim.drive)
        if (norm := norm_bound(matrix))
    ]
    initial = device = parts(sim.junction).device
    quench = 0.0 if sim.quench is None else norm_bound(sim.quench)
    if sim.quench is not None and quench:
        device = initial.quenched(sim.quench)
    fermi: Fermi = Exact(sim.beta)
    if sim.poles is not None:
        each = 16_000 + 400 * len(device.hamiltonian) * len(biases)
        require_memory(sim.poles * each, f"a sum of {sim.poles:,} poles", "use fewer")
        fermi = Finite(*expansion(sim.fermi)(sim.poles), sim.beta)
    return Problem(initial, device, biases, drives, quench, sim.mu, fermi)


def _is_zero(bias: Waveform) -> bool:
    """Whether a waveform states that it is constant from the start, at the value 0."""
    stated = bias.period == 0 and not bias.onset and bias.integral is not None
    return stated and not np.any(bias(np.array([0.0, 0.37, 12.9])))


def expansion(name: str) -> Callable[[int], tuple[Array, Array]]:
    """The Fermi plugin of that name, with its output checked."""
    offer = registry().find("Fermi expansion", name)

    def poles(count: int) -> tuple[Array, Array]:
        result = offer(count)
        try:
            zeta, eta = (np.atleast_1d(np.asarray(each, complex)) for each in result)
        except (TypeError, ValueError):
            raise TypeError(
                f"Fermi expansion {name!r} must return two arrays (zeta, eta), not {result!r:.60}"
            ) from None
        if zeta.ndim != 1 or zeta.shape != eta.shape or not zeta.size:
            raise ValueError(
                f"Fermi expansion {name!r} returned zeta of shape {zeta.shape} and eta of shape "
                f"{eta.shape}; both must be flat, and of one length"
            )
        if not (np.isfinite(zeta).all() and np.isfinite(eta).all() and (zeta.real > 0).all()):
            raise ValueError(
                f"Fermi expansion {name!r} returned a zeta that is not positive, or a NaN; "
                "list only the poles in the upper half-plane"
            )
        if zeta.imag.any() or eta.imag.any():
            return zeta, eta
        return zeta.real.copy(), eta.real.copy()

    return poles


def gate_phase(sim: Conditions, times: Array) -> Array:
    """∫₀ᵗ V_C at each time; zero at t ≤ 0."""
    assert sim.gate is not None
    signal, times = as_signal(sim.gate, "the gate"), np.maximum(times, 0)
    if signal.integral is not None:
        return signal.integral(times)
    # Only differences matter, so the integral can start at the first time.
    phases, total = np.zeros(len(times)), 0.0
    span = 1000 / parts(sim.junction).device.modes.norm
    edges = np.append(np.arange(times.min(), times.max(), span), times.max())
    for start, stop in pairwise(edges):
        inside = (times > start) & (times <= stop)
        integral = PhaseIntegral(signal, start, stop, 1e-4 * sim.tol)
        gained = total + integral.phase(start, np.append(times[inside], stop) - start)
        phases[inside], total = gained[:-1], gained[-1]
    return phases


def doubt(signal: Signal, gated: bool) -> str | None:
    """Why the search of a waveform for narrow features may have missed one, if it may."""
    cure = "State where they are with tdlb.waveform(function, jumps=[...])"
    if signal.spikes:
        return (
            f"{signal.label} has a pulse near t = {signal.spikes[0]:.8g} that is narrower than the "
            f"{signal.gap:.2g} between its samples. It is included, but others like it may have "
            f"been missed. {cure}"
        )
    # A parameter set to zero explains a flat function, and so does a gate that equals the bias.
    flat = not signal.peak and signal.jumps is None and not gated
    if flat and signal.hints and len(hints := signal.hints()) and 0 not in hints:
        return (
            f"{signal.label} is zero wherever it was sampled; pulses narrower than "
            f"{signal.gap:.2g} would have been missed. {cure}"
        )
    return None
