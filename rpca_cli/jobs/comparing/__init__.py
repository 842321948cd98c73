"""The parts of `compare`: what is run on what, one trial, and the table and page of them all."""
