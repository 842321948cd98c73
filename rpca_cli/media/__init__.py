"""Frames in and out, with their timestamps and colour."""
