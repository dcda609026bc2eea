"""Where jobs run: work folders with their supervisors, on this machine or on a Dask cluster."""
