"""The zarr store: its layout, its writer and its reader."""
