"""Generates scenes, passes them through our own fit, and trains the masks' network on them."""
