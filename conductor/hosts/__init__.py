"""Where jobs run: a work folder and a supervisor, on this machine or on a Dask cluster."""
