"""Noise, evidence, shapes and edges."""
