"""Cells, faces, cuts and shapes."""
