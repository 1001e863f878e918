"""From the colours of an embedded ICC profile to sRGB."""

import functools
import io

import numpy as np
from PIL import ImageCms

from pse_dask.decode.picture import MODES, as_image

_ROUNDING = 2  # the many sRGB profiles in use differ by this many levels


@functools.lru_cache(maxsize=32)
def to_srgb(profile: bytes, bands: int) -> ImageCms.ImageCmsTransform | None:
    """The transform, or None if the profile is sRGB, is broken, or is for other bands."""
    if not profile:
        return None
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        transform = ImageCms.buildTransform(
            source, ImageCms.createProfile("sRGB"), MODES[bands], "RGB"
        )
    except (OSError, ValueError, ImageCms.PyCMSError):
        return None
    grid = np.moveaxis(np.indices([16] * bands, np.uint8) * 17, 0, -1).reshape(1, -1, bands)
    plain, converted = as_image(grid).convert("RGB"), transform.apply(as_image(grid))
    return transform if np.abs(np.asarray(converted, int) - plain).max() > _ROUNDING else None
