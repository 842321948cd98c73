"""All that is written: a sink for each output, and the store that they write in."""
