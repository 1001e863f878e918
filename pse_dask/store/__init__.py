"""Step 6: the zarr store, with its layout, its writer and its reader."""
