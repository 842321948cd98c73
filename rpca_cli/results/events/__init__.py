"""Stretches of motion, and what is made of them: a list, an edit list and clips."""
