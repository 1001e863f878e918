"""Pillow's JPEG reader, made lenient about metadata and strict about missing pixels."""

import io
import math

from PIL.JpegImagePlugin import JpegImageFile

_END = b"\xff\xd9"
_MID_GREY = (128, (128, 128, 128))


class Jpeg(JpegImageFile):
    """The first frame. Unlike `Image.open`, this leaves the index of a phone's others unread."""

    def __init__(self, data: bytes) -> None:
        # An unfinished download is often filled with zeros, which would decode as pixels.
        self._data = data.rstrip(b"\0") if data.endswith(bytes(16)) else data
        super().__init__(io.BytesIO(self._data))
        self.decodermaxblock = len(data)

    def _read_dpi_from_exif(self) -> None:
        """Do nothing: Pillow gives up on the whole photo over some malformed resolutions."""

    def load_whole(self, min_pixels: int | None) -> None:
        """Decode at the smallest size that keeps `min_pixels`; raise if the data runs out."""
        self._load_reduced(min_pixels)
        # If a cut file was given an end marker, libjpeg paints the rest mid-grey and says nothing.
        # A photo may really end in that grey, but then more data would not change it.
        if self.getpixel((-1, -1)) in _MID_GREY and _END in self._data:
            longer = Jpeg(self._data[: self._data.rindex(_END)] + bytes(256) + _END)
            longer._load_reduced(min_pixels)
            if longer.tobytes() != self.tobytes():
                raise EOFError("truncated")

    def _load_reduced(self, min_pixels: int | None) -> None:
        scale = math.isqrt(self.width * self.height // min_pixels) if min_pixels else 1
        if scale > 1:
            self.draft(None, (max(1, self.width // scale), max(1, self.height // scale)))
        self.load()
