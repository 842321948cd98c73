"""Streams a clip through windows, in planned memory."""
