"""Kwant systems and files, turned into junctions and samples."""
