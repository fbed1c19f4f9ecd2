"""Waveforms as the engine sees them, and the choice of time steps."""
