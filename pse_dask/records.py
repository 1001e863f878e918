"""What an image is between the steps of a job: a `Source`, then `Fetched`, then a `Result`."""

from dataclasses import dataclass
from typing import NamedTuple

from pse_dask.errors import ImageError
from pse_dask.files import File


class Source(NamedTuple):
    """An image that has been listed. Text that does not apply is empty."""

    key: str
    uri: str
    mask_uri: str = ""
    mask_error: str = ""
    image_id: int | None = None  # as a COCO file numbered it
    stamp: str = ""  # see `files.stamps`; empty where listing does not look at the file
    mask_stamp: str = ""


@dataclass(frozen=True)
class Fetched:
    """A source's files, each as its bytes or as the reason that they cannot be had."""

    source: Source
    image: File | ImageError | None  # None where the source names no such file
    mask: File | ImageError | None = None
