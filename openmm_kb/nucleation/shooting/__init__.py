"""Aimless shooting, first paths and committors."""
