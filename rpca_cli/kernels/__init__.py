"""Compiled sweeps."""
