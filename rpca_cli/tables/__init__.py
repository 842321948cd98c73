"""Around a solve of a real table: its units, its noise, its rank and its outliers."""
