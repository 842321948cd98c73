"""Writes videos and clips."""
