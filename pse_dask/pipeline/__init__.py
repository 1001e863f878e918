"""From inputs to a finished store, on Dask. `jobs` is the way in."""
