"""Other tools' systems, turned into junctions."""
