"""The shard task. Local, Dask and array jobs only decide where to call it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from pse_dask.errors import ImageError
from pse_dask.fetch.bridge import read_files, read_stored_maps
from pse_dask.jobs.analysis import Analyst
from pse_dask.jobs.batches import batches
from pse_dask.jobs.progress import Pulse
from pse_dask.jobs.sandbox import Sandbox
from pse_dask.settings import MAP_FILES, Execution
from pse_dask.store.group import Group
from pse_dask.store.lease import Lease
from pse_dask.store.writer import ShardWriter

_Mask = tuple[bytes | None, dict[str, str]]
_Item = tuple[int, Any, _Mask]


@dataclass(frozen=True)
class ComputeShard:
    """Computes the rows of a shard that need it, and commits them together."""

    group: Group
    lease: Lease
    execution: Execution

    def __call__(self, shard: int, pulse: Pulse) -> None:
        group, execution = self.group, self.execution
        analyst = Analyst(group.layout.settings, execution.device, execution.max_pixels)
        sandbox = Sandbox.of_this_thread(analyst.warm_up)
        table = group.layout.results
        with ShardWriter(group, table, shard, retry_failed=execution.retry_failed) as writer:
            if not writer.todo:
                return
            sources, masks = self._sources(shard, writer), self._masks(shard, writer)
            # A round trip to the sandbox costs a third of a decode.
            for batch in batches(zip(writer.todo, sources, masks, strict=True), _contents):
                files = [(source, mask) for _, source, (mask, _) in batch if _was_read(source)]
                results = iter(sandbox.map(analyst.analyse, files, timeout=execution.image_timeout))
                for row, source, (_, unscored) in batch:
                    result = next(results) if _was_read(source) else source
                    if isinstance(result, ImageError):
                        writer.fail(row, str(result), **unscored)
                    else:
                        values, encoded_map = result
                        writer.succeed(row, unscored | values, encoded_map)
                    pulse.beat(failed=isinstance(result, ImageError))
            self.lease.check()
            writer.commit()

    def _sources(self, shard: int, writer: ShardWriter) -> Iterator[Any]:
        if self.group.layout.settings.maps_from not in (None, MAP_FILES):
            return read_stored_maps(self.group, shard, writer.todo)
        return self._files(self.group.read("uri", shard), writer)

    def _masks(self, shard: int, writer: ShardWriter) -> Iterator[_Mask]:
        """Yield each row's mask, or the `mask_error` that says why it has none."""
        if not self.group.layout.settings.has_masks:
            yield from repeat((None, {}), len(writer.todo))
            return
        uris, planned_errors = (self.group.read(n, shard) for n in ("mask_uri", "mask_error"))
        for row, mask in zip(writer.todo, self._files(uris, writer), strict=True):
            if isinstance(mask, bytes):
                yield mask, {}
            else:
                yield None, {"mask_error": f"mask {mask}" if mask else planned_errors[row]}

    def _files(self, uris: Any, writer: ShardWriter) -> Iterator[bytes | ImageError | None]:
        return read_files(
            self.group,
            uris[writer.todo],
            max_bytes=self.execution.max_bytes,
            read_before=list(filter(None, uris[writer.done])),
        )


def _was_read(source: object) -> bool:
    return not isinstance(source, ImageError)


def _contents(item: _Item) -> tuple[Any, bytes | None]:
    _, source, (mask, _) = item
    return source, mask
