"""Dynamics, thermostats, the base of all reporters, and the window sampler."""
