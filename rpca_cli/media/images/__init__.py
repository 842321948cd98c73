"""Reads photos, stacks and arrays, and writes single pictures."""
