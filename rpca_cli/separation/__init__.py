"""From frames to a background model and masks."""
