"""Hamiltonians, portable and tuned: System in, new System out."""
