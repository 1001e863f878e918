"""The task that turns one shard's stored maps into proposals.

It is spared the round trip to a sandbox, which would protect it from nothing: the maps are
our own, and it opens only those masks that a sandbox has decoded before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pse_dask.decode.masks import decode_mask
from pse_dask.errors import ImageError, StorageError
from pse_dask.fetch.bridge import read_files
from pse_dask.jobs.batches import batches
from pse_dask.jobs.progress import Pulse
from pse_dask.settings import Execution
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.lease import Lease
from pse_dask.store.reader import Store
from pse_dask.store.writer import ShardWriter


def describe(saliency: NDArray[np.uint8], shape: tuple[int, int], top: int) -> dict[str, Any]:
    """Return a row's values, from its stored map and its upright photo's shape."""
    from pse_dask.proposals.boxes import propose  # a client has no use for Numba

    proposals = propose(saliency, top)
    if saliency.shape != shape:
        proposals = [proposal.scaled(saliency.shape, shape) for proposal in proposals]
    spare = top - len(proposals)
    return {
        "count": len(proposals),
        "box": [p.box for p in proposals] + [(0, 0, 0, 0)] * spare,
        "score": [p.score for p in proposals] + [np.nan] * spare,
        "level": [p.threshold for p in proposals] + [0] * spare,
        "seed": [p.seed for p in proposals] + [(0, 0)] * spare,
    }


@dataclass(frozen=True)
class ProposeShard:
    """Fills in the rows that have a map and no proposals. The others stay pending."""

    group: Group
    lease: Lease
    execution: Execution
    skip_masks: bool

    def __call__(self, shard: int, pulse: Pulse) -> None:
        group, layout = self.group, self.group.layout
        top = layout.proposals_per_image
        assert top
        writer = ShardWriter(group, layout.proposals, shard, retry_failed=False)
        has_map = group.read("status", shard) == Status.DONE
        rows = [row for row in writer.todo if has_map[row]]
        if not rows:
            return
        shapes = list(
            zip(*(group.read(n, shard).tolist() for n in ("height", "width")), strict=True)
        )
        wanted = set(rows)
        maps = (m for row, m in Store(group).shard_maps(shard, enlarge=False) if row in wanted)
        work = zip(rows, maps, self._masks(shard, rows), strict=True)
        # A batch takes each step together, while that step's code is in the processor's caches.
        for batch in batches(work, lambda item: item[1:]):
            described = [describe(saliency, shapes[row], top) for row, saliency, _ in batch]
            for (row, _, mask), values in zip(batch, described, strict=True):
                if mask is not None:
                    values |= self._judge(values["box"][: values["count"]], shapes[row], mask)
                writer.succeed(row, values)
                pulse.beat()
        self.lease.check()
        writer.commit()

    def _masks(self, shard: int, rows: list[int]) -> Iterator[bytes | ImageError | None]:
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

    def _judge(
        self, boxes: Sequence[Sequence[int]], shape: tuple[int, int], mask: bytes | ImageError
    ) -> dict[str, Any]:
        """Count the objects found. A mask that has gone bad costs the count, not the boxes."""
        from pse_dask.proposals.recall import count_found, find_objects

        try:
            if isinstance(mask, ImageError):
                raise mask
            truth = decode_mask(mask, shape, max_pixels=self.execution.max_pixels)
        except ImageError as error:
            return {"error": f"mask {error}"}
        objects = find_objects(truth.pixels)
        return {"objects": len(objects), "found": count_found(boxes, objects)}
