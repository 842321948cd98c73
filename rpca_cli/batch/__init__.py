"""Many inputs, on local processes or a Dask cluster."""
