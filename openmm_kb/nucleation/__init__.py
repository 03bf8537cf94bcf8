"""Rare transitions: shooting, reaction coordinates and barriers."""
