"""Tables, matrices and netCDF files."""
