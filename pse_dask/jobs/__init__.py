"""Where and when the steps run: on Dask, a shard at a time."""
