"""Moving cameras: frames registered onto a canvas, on which the solver finds the background."""
