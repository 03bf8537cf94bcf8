"""Reaction coordinates by likelihood maximization."""
