"""One PNG for each photo, at its full size. A piece is a shard's file names, from the client."""

import io
import json
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from tempfile import TemporaryFile

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from pse_dask.decode.photos import decode_photo
from pse_dask.errors import ImageError, PseDaskError, UsageError
from pse_dask.exports.names import Names, mirrored
from pse_dask.exports.request import SIGNATURE, Request, Tally, is_within
from pse_dask.exports.staging import Staging
from pse_dask.fetch.bridge import read_files
from pse_dask.files import join, overlapped
from pse_dask.jobs.progress import Pulse
from pse_dask.jobs.sandbox import Sandbox
from pse_dask.scaling import resize
from pse_dask.settings import MAP_FILES
from pse_dask.store.census import Failure
from pse_dask.store.group import WORK_FOLDER
from pse_dask.store.reader import Store

log = logging.getLogger(__name__)

RENAMED = "renamed.jsonl"


@dataclass(frozen=True)
class Painter:
    """Turns a stored map into the bytes of a PNG file."""

    threshold: int | None
    max_pixels: int

    def paint(
        self, saliency: NDArray[np.uint8], shape: tuple[int, int], photo: bytes | None = None
    ) -> bytes:
        """A grey picture of the map, or the upright `photo` with the map as its alpha."""
        pixels = resize(saliency, shape)
        if self.threshold is not None:
            pixels = (pixels >= self.threshold) * np.uint8(255)
        if photo is not None:
            colours = decode_photo(photo, min_pixels=None, max_pixels=self.max_pixels).pixels
            if colours.shape[:2] != shape:
                raise ImageError("the photo has changed size since its map was made")
            pixels = np.dstack([colours, pixels])
        info, file = PngInfo(), io.BytesIO()
        info.add_text("Software", SIGNATURE)
        Image.fromarray(pixels).save(file, "PNG", pnginfo=info, compress_level=3)
        return file.getvalue()


@dataclass(frozen=True)
class PictureExport:
    request: Request

    def check(self) -> None:
        """Keep out of the folders of photos and masks: the next run would read what we wrote."""
        group, out = self.request.group, self.request.out
        if self.request.form.cutout and group.layout.settings.maps_from == MAP_FILES:
            raise UsageError("--cutout needs photos, and this store was made from map files")
        if group.storage.kind(out) == "file":
            raise PseDaskError(f"{out} is a file, and a png export needs a folder")
        for column in {"uri", "mask_uri"} & group.layout.columns.keys():
            for uris in group.stream(partial(group.read, column), group.layout.shards):
                for folder in {uri.rpartition("/")[0] for uri in uris if uri}:
                    if is_within(folder, out):
                        raise PseDaskError(
                            f"{out} holds this store's {'photos' if column == 'uri' else 'masks'}; "
                            "choose another --out"
                        )
        self.request.require_replaceable(join(out, RENAMED), _starts_like_our_list)

    def prepare(self, staging: Staging) -> None:
        """Name every row, chosen or not, so that no filter and no later run changes a name."""
        group = self.request.group
        with closing(Names(reserved=[WORK_FOLDER, RENAMED])) as names:
            keys_by_shard = group.stream(partial(group.read, "key"), group.layout.shards)
            for shard, keys in enumerate(keys_by_shard):
                staging.put(shard, json.dumps([names.claim(key) for key in keys]).encode())

    def export_shard(self, staging: Staging, shard: int, pulse: Pulse) -> Tally:
        request, group = self.request, self.request.group
        keys, names = group.read("key", shard), _names(staging, shard)

        def write(painted: tuple[int, bytes | ImageError]) -> Tally:
            row, picture = painted
            if isinstance(picture, ImageError):
                return Tally(Counter(unreadable=1), Failure(str(picture), 1, (keys[row],)))
            file = join(request.out, names[row])
            request.require_replaceable(file)
            staging.publish(file, picture, durable=False)
            return Tally(Counter(exported=1, renamed=names[row] != mirrored(keys[row])))

        total = Tally()
        for tally in overlapped(request.out, write, self._paint(shard)):
            total += tally
            pulse.beat(failed=bool(tally.first_failure))
        return total

    def finish(self, staging: Staging, shards: Sequence[int], tally: Tally) -> None:
        """List the keys whose files are not where one would look for them."""
        group, listing = self.request.group, join(self.request.out, RENAMED)
        if not tally.counts["renamed"]:
            return
        with TemporaryFile() as file:
            for shard in shards:
                for key, name in zip(group.read("key", shard), _names(staging, shard), strict=True):
                    if name != mirrored(key):
                        file.write(json.dumps({"file": name, "key": key}).encode() + b"\n")
            staging.publish(listing, file)
        log.warning("some keys could not name their files; %s has the names they got", listing)

    def _paint(self, shard: int) -> Iterator[tuple[int, bytes | ImageError]]:
        group, form, execution = self.request.group, self.request.form, self.request.execution
        chosen = self.request.chosen(shard)
        if not chosen.any():
            return
        painter = Painter(form.threshold, execution.max_pixels)
        heights, widths = (group.read(name, shard).tolist() for name in ("height", "width"))
        uris = group.read("uri", shard)[chosen].tolist() if form.cutout else [""] * chosen.sum()
        photos = read_files(group, uris, max_bytes=execution.max_bytes)
        maps = (item for item in Store(group).shard_maps(shard, enlarge=False) if chosen[item[0]])
        sandbox = Sandbox.of_this_thread()  # it starts only if there is a photo to decode
        for (row, saliency), photo in zip(maps, photos, strict=True):
            shape = heights[row], widths[row]
            if photo is None:
                yield row, painter.paint(saliency, shape)
                continue
            try:
                if isinstance(photo, ImageError):
                    raise photo
                timeout = execution.image_timeout
                yield row, sandbox.call(painter.paint, saliency, shape, photo, timeout=timeout)
            except ImageError as error:
                yield row, error


def _names(staging: Staging, shard: int) -> list[str]:
    with staging.open(shard) as piece:
        return json.load(piece)


def _starts_like_our_list(head: bytes) -> bool:
    return head.startswith(b'{"file": ')
