"""Study files, sweeps and stored results."""
