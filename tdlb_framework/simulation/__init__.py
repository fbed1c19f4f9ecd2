"""A simulation: hands its problem to the engine, and holds the answer to `tol`."""
