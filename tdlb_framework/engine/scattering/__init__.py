"""Long-time limits of a static device, in energy."""
