"""Kwant systems, turned into junctions."""
