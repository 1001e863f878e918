"""A released import path. The code is in `pse_dask.measure`."""
