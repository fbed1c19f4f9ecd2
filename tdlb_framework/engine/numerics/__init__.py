"""Gauss rules, the Fermi kernel and array helpers."""
