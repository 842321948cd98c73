"""JSON, CSV, HTML and plots."""
