"""The start, the matrix, the call to the solver, and the model."""
