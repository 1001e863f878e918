"""Compare stores the way a user would: through plain zarr."""

import numpy as np
import zarr

_LOCATIONS = {"uri", "mask_uri", "stamp", "mask_stamp"}


def open_with_zarr(location):
    if str(location).startswith("s3://"):
        return zarr.open_group(location, mode="r", storage_options={"skip_instance_cache": True})
    return zarr.open_group(location, mode="r")


def assert_same_results(actual, expected):
    """Every map, figure and aggregate is identical. Where the files lay may differ."""
    actual, expected = open_with_zarr(actual), open_with_zarr(expected)
    members = dict(expected.members(max_depth=None))
    assert dict(actual.members(max_depth=None)).keys() == members.keys()
    for name, member in members.items():
        if isinstance(member, zarr.Group):
            assert dict(actual[name].attrs) == dict(member.attrs), name
        elif name not in _LOCATIONS:
            np.testing.assert_array_equal(actual[name][:], member[:], err_msg=name)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
