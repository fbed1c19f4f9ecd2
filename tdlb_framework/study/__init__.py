"""Study files, and their results."""
