"""Read photos with their masks, from any input that `pse-dask run` takes."""

import logging
import math
import tempfile
from collections.abc import Sequence

import numpy as np
from PIL import Image

import pse_dask
from pse_dask.decode.masks import decode_mask
from pse_dask.decode.photos import decode_photo
from pse_dask.errors import ImageError, PseDaskError
from pse_dask.files.fetch import fetch
from pse_dask.files.storage import Storage
from pse_dask.jobs.settings import Execution
from pse_dask.records import Fetched, File
from pse_dask.store.group import Group
from pse_dask.store.shard import all_sources
from workflows.train.augmentation import Example

log = logging.getLogger(__name__)

_KEPT_PIXELS = 208 * 208  # all examples stay in memory, at this size at most
_LIMITS = Execution()


def read_examples(
    inputs: Sequence[str], masks: str | None, mask_column: str | None
) -> list[Example]:
    """Read each photo that has a mask, and say which are left out."""
    with tempfile.TemporaryDirectory() as folder:
        pse_dask.plan(inputs, f"{folder}/plan", masks, mask_column=mask_column)
        sources = list(all_sources(Group.open(f"{folder}/plan", Storage())))
    examples = {}
    for fetched in fetch(sources, Storage(), max_bytes=_LIMITS.max_bytes):
        try:
            examples[fetched.source.key] = _decode(fetched)
        except ImageError as error:
            log.warning("%s is left out: %s", fetched.source.key, error)
    if len(examples) < 2:
        raise PseDaskError("training needs photos with masks; give --masks or --mask-column")
    return [examples[source.key] for source in sources if source.key in examples]


def _decode(fetched: Fetched) -> Example:
    limit = _LIMITS.max_pixels
    photo = decode_photo(fetched.file().data, min_pixels=_KEPT_PIXELS, max_pixels=limit)
    if not isinstance(fetched.mask, File):
        raise fetched.mask or ImageError(fetched.source.mask_error or "no mask")
    mask = decode_mask(fetched.mask.data, (photo.height, photo.width), max_pixels=limit)
    scale = min(1, math.sqrt(_KEPT_PIXELS / (photo.height * photo.width)))
    size = max(1, round(scale * photo.width)), max(1, round(scale * photo.height))
    arrays = photo.pixels, mask.pixels * np.uint8(255)
    return Example(*(Image.fromarray(a).resize(size, Image.Resampling.BILINEAR) for a in arrays))
