"""What `evaluate` and `compare` share: the truth, the measures, and gates on them."""
