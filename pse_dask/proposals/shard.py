"""The task that turns one shard's stored maps into proposals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pse_dask.errors import ImageError, StorageError
from pse_dask.inputs.masks import decode_mask
from pse_dask.pipeline.progress import Pulse
from pse_dask.pipeline.sandbox import Sandbox
from pse_dask.pipeline.sources import read_files
from pse_dask.settings import Execution
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.lease import Lease
from pse_dask.store.reader import Store
from pse_dask.store.writer import ShardWriter

Mask = bytes | ImageError | None


@dataclass(frozen=True)
class Proposer:
    """This is what runs in the sandbox, and only there does it import the Numba kernels."""

    top: int
    max_pixels: int

    def warm_up(self) -> None:
        from pse_dask.proposals.recall import find_objects

        saliency = np.pad(np.full((8, 8), 255, np.uint8), 8)
        self.describe(saliency, (24, 24), None)
        find_objects(saliency > 0)

    def describe(
        self, saliency: NDArray[np.uint8], shape: tuple[int, int], mask: Mask
    ) -> dict[str, Any]:
        """Return a row's values, from its stored map and its upright photo's shape."""
        from pse_dask.proposals.boxes import propose

        proposals = [p.scaled(saliency.shape, shape) for p in propose(saliency, self.top)]
        boxes = [p.box for p in proposals]
        spare = self.top - len(proposals)
        return {
            "count": len(proposals),
            "box": boxes + [(0, 0, 0, 0)] * spare,
            "score": [p.score for p in proposals] + [np.nan] * spare,
            "level": [p.threshold for p in proposals] + [0] * spare,
            "seed": [p.seed for p in proposals] + [(0, 0)] * spare,
            **self._judge(boxes, shape, mask),
        }

    def _judge(self, boxes: list[Any], shape: tuple[int, int], mask: Mask) -> dict[str, Any]:
        """Count the objects found. A mask that has gone bad costs the count, not the boxes."""
        from pse_dask.proposals.recall import count_found, find_objects

        if mask is None:
            return {}
        try:
            if isinstance(mask, ImageError):
                raise mask
            objects = find_objects(decode_mask(mask, shape, max_pixels=self.max_pixels).pixels)
        except ImageError as error:
            return {"error": f"mask {error}"}
        return {"objects": len(objects), "found": count_found(boxes, objects)}


@dataclass(frozen=True)
class ProposeShard:
    """Fills in the rows that have a map and no proposals. The others stay pending."""

    group: Group
    lease: Lease
    execution: Execution
    skip_masks: bool

    def __call__(self, shard: int, pulse: Pulse) -> None:
        group, execution, layout = self.group, self.execution, self.group.layout
        assert layout.proposals_per_image
        proposer = Proposer(layout.proposals_per_image, execution.max_pixels)
        sandbox = Sandbox.of_this_thread(proposer.warm_up)
        writer = ShardWriter(group, layout.proposals, shard, retry_failed=execution.retry_failed)
        has_map = group.read("status", shard) == Status.DONE
        rows = [row for row in writer.todo if has_map[row]]
        if not rows:
            return
        heights, widths = (group.read(name, shard).tolist() for name in ("height", "width"))
        wanted = set(rows)
        maps = (item for item in Store(group).shard_maps(shard, enlarge=False) if item[0] in wanted)
        for (row, saliency), mask in zip(maps, self._masks(shard, rows), strict=True):
            shape = heights[row], widths[row]
            try:
                values = sandbox.call(
                    proposer.describe, saliency, shape, mask, timeout=execution.image_timeout
                )
            except ImageError as error:
                writer.fail(row, str(error))
                pulse.beat(failed=True)
            else:
                writer.succeed(row, values)
                pulse.beat()
        self.lease.check()
        writer.commit()

    def _masks(self, shard: int, rows: list[int]) -> Iterator[Mask]:
        """Yield the mask of each row whose map was scored against one."""
        group = self.group
        if not group.layout.settings.has_masks:
            yield from [None] * len(rows)
            return
        uris = np.where(np.isnan(group.read("mae", shard)), "", group.read("mask_uri", shard))[rows]
        if self.skip_masks:
            yield from (ImageError("skipped") if uri else None for uri in uris)
            return
        try:
            yield from read_files(group, uris.tolist(), max_bytes=self.execution.max_bytes)
        except StorageError as error:
            raise StorageError(f"{error} (--skip-masks proposes without the masks)") from None
