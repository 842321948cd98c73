"""Robust PCA methods behind one protocol."""
