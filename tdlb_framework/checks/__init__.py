"""Input checks, limits and warnings."""
