"""Images, from their bytes to their rows. This is what runs in the sandbox."""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pse_dask.decode.masks import decode_map, decode_mask
from pse_dask.decode.photos import decode_photo
from pse_dask.errors import ImageError
from pse_dask.estimate.presets import PRESETS
from pse_dask.scaling import fit, resize
from pse_dask.settings import Settings
from pse_dask.store.chunks import encode_map

Map = NDArray[np.uint8]
Files = tuple[bytes | Map, bytes | None]  # a photo or a map, and its mask
Result = tuple[dict[str, Any], bytes]

# A JPEG is decoded at a reduced size only while this share of the map's square remains. Each
# reduction quarters the pixels, so a photo that fits the map is always decoded whole.
_DECODED_SHARE = 0.4
# A larger image runs to its end at once, so that a batch never holds two in memory.
_PIXELS_THAT_MAY_WAIT = 1_000_000
# Past this, enlarging a map costs more than the rest, and barely moves figures that need no mask.
_PIXELS_WORTH_ENLARGING = 2_000_000


@dataclass(frozen=True)
class Analyst:
    """Its methods import the Numba kernels late: the worker that pickles it never runs them."""

    settings: Settings
    device: str
    max_pixels: int

    def warm_up(self) -> None:
        """Compile or load all that `analyse` needs, so that no image is timed or blamed for it."""
        photo = np.random.default_rng(0).integers(0, 256, (96, 128, 3), np.uint8)
        saliency = photo[..., 0] if self.settings.maps_from else self._estimate(photo, (48, 64))
        self._measure(saliency, saliency > 127)

    def analyse(self, batch: Sequence[Files]) -> list[Result | ImageError]:
        """Return each image's row and encoded map, or the reason that it has none.

        The images go through each stage together, which keeps that stage's code in the
        processor's caches and saves a tenth of the time.
        """
        results: dict[int, Result | ImageError] = {}
        running = deque(enumerate(self._stages(*files) for files in batch))
        while running:
            number, stages = running.popleft()
            try:
                while next(stages) > _PIXELS_THAT_MAY_WAIT:
                    pass
                running.append((number, stages))
            except StopIteration as end:
                results[number] = end.value
            except ImageError as error:
                results[number] = error
        return [results[number] for number in range(len(batch))]

    def _stages(self, source: bytes | Map, mask: bytes | None) -> Generator[int, None, Result]:
        """From a photo or a ready map to its result. Between stages, yield the image's pixels."""
        side = self.settings.map_side
        row: dict[str, Any] = {"orientation": 1}
        truth = None
        if isinstance(source, np.ndarray):
            saliency, shape = source, source.shape
        elif self.settings.maps_from:
            saliency = decode_map(source, max_pixels=self.max_pixels)
            # Many methods write maps of one fixed size, so here the mask has the last word.
            truth = self._truth(mask, None, row)
            shape = saliency.shape if truth is None else truth.shape
            row["resized"] = shape != saliency.shape
            saliency, mask = resize(saliency, shape), None
        else:
            wanted = max(PRESETS[self.settings.preset].pixels, round(_DECODED_SHARE * side**2))
            photo = decode_photo(source, min_pixels=wanted, max_pixels=self.max_pixels)
            shape, row["orientation"] = (photo.height, photo.width), photo.orientation
            yield prod(shape)
            saliency = self._estimate(photo.pixels, fit(shape, side))
        yield prod(shape)

        if mask is not None:
            truth = self._truth(mask, shape, row)
            yield prod(shape)
        enlarge = truth is not None or prod(shape) <= _PIXELS_WORTH_ENLARGING
        row |= self._measure(resize(saliency, shape) if enlarge else saliency, truth)
        yield prod(shape)

        stored = resize(saliency, fit(shape, side))
        row["height"], row["width"] = shape
        row["map_height"], row["map_width"] = stored.shape
        return row, encode_map(stored, side)

    def _estimate(self, pixels: NDArray[np.uint8], shape: tuple[int, int]) -> Map:
        from pse_dask.estimate.saliency import saliency

        settings = self.settings
        model: Any = {"model": settings.model, "device": self.device} if settings.model else {}
        return saliency(
            pixels, settings.preset, q=settings.q, solver=settings.solver, shape=shape, **model
        )

    def _measure(self, saliency: Map, truth: NDArray[np.bool_] | None) -> dict[str, Any]:
        from pse_dask.measure.scores import measure

        return measure(saliency, truth, all_metrics=self.settings.all_metrics)

    def _truth(
        self, data: bytes | None, shape: tuple[int, int] | None, row: dict[str, Any]
    ) -> NDArray[np.bool_] | None:
        """Decode a mask, and note in `row` what became of it."""
        if data is None:
            return None
        try:
            mask = decode_mask(data, shape, max_pixels=self.max_pixels)
        except ImageError as error:
            row["mask_error"] = str(error)
            return None
        row["resized"] = mask.resized
        return mask.pixels
