"""What a user states: junctions, leads, waveforms and units."""
