"""The pass that adds proposals to a store."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pse_dask.batches import batches
from pse_dask.errors import ImageError, StorageError, UsageError
from pse_dask.files import File
from pse_dask.jobs.fold import fold_shards
from pse_dask.jobs.passes import Job, Task, Todo
from pse_dask.jobs.progress import Heartbeat
from pse_dask.pipeline import Pipeline, fetch_for
from pse_dask.records import Fetched, Result, Source
from pse_dask.settings import Execution
from pse_dask.store.counts import RowCounts
from pse_dask.store.layout import Status
from pse_dask.store.lease import Lease
from pse_dask.store.proposals import ProposalRow, count_against_masks
from pse_dask.store.shard import Shard
from pse_dask.store.writer import ShardWriter
from pse_dask.summary import Summary, Totals

log = logging.getLogger(__name__)

MOST_PROPOSALS = 500  # a map has no more candidates, and every row has room for `top`


@dataclass(frozen=True)
class Propose(Task):
    """Fills in the rows that have a map and no proposals. The others stay pending."""

    top: int
    skip_masks: bool
    execution: Execution

    def __post_init__(self) -> None:
        if not isinstance(self.top, int) or not 1 <= self.top <= MOST_PROPOSALS:
            raise UsageError(
                f"--top must be a whole number from 1 to {MOST_PROPOSALS}, not {self.top}"
            )

    def todo(self, job: Job) -> Todo:
        maps = RowCounts.read(job.group)
        return maps.shards_with(Status.DONE) if self._afresh(job) else maps.lacking_proposals()

    def prepare(self, job: Job, todo: Todo) -> None:
        """The root names no proposals while the old ones go, so a crash cannot mix old and new."""
        if not self._afresh(job):
            return
        if before := job.group.layout.proposals_per_image:
            log.info("replacing the proposals made with --top %d", before)
            job.group = job.group.save(root_only=True, proposals_per_image=None)
        job.group.erase("proposals")  # also what a crash in this method left
        job.group = job.group.save(proposals_per_image=self.top)

    def process(self, shard: Shard, lease: Lease, heartbeat: Heartbeat) -> Totals:
        writer = ShardWriter(shard, shard.group.layout.proposals, retry_failed=False)
        results = shard.results([row for row in writer.todo if shard.status[row] == Status.DONE])
        for row in self._rows(shard, results):
            writer.put(row.key, Status.DONE, row)
            heartbeat.beat()
        writer.commit(lease)
        return Totals()

    def summarise(self, job: Job, todo: Todo, totals: Totals) -> Summary:
        """By now every finished map has its proposals, so the counts are those of the maps."""
        summary = RowCounts.read(job.group).summary(sum(todo.values()))
        if summary.pending:
            log.warning("%s images have no map yet; propose again later", f"{summary.pending:,}")
        has_masks = job.group.layout.settings.has_masks
        return replace(summary, scores=_recalls(job) if has_masks else {})

    def _afresh(self, job: Job) -> bool:
        return job.group.layout.proposals_per_image != self.top

    def _rows(self, shard: Shard, results: Sequence[Result]) -> Iterator[ProposalRow]:
        """No sandbox is needed: the maps are our own, and the masks have been decoded before."""
        by_key = {result.key: result for result in results}
        pipeline = Pipeline(shard.group.layout.settings, self.execution)
        for batch in batches(self._fetch(shard, results), megabytes=2):
            rows = [cut_from_map(by_key[fetched.source.key], self.top) for fetched in batch]
            for row, fetched in zip(rows, batch, strict=True):
                if by_key[row.key].scored:
                    _judge(row, fetched, by_key[row.key], pipeline)
                yield row

    def _fetch(self, shard: Shard, results: Sequence[Result]) -> Iterator[Fetched]:
        read = not self.skip_masks
        sources = [Source(r.key, "", r.mask_uri if r.scored and read else "") for r in results]
        try:
            yield from fetch_for(shard, sources, self.execution)
        except StorageError as error:
            raise StorageError(f"{error} (--skip-masks proposes without the masks)") from None


def cut_from_map(result: Result, top: int) -> ProposalRow:
    from pse_dask.proposals.boxes import propose  # a client has no use for Numba

    assert result.stored_map
    proposals = propose(result.stored_map.unpack(), top)
    if result.stored_map.shape != result.shape:
        proposals = [p.scaled(result.stored_map.shape, result.shape) for p in proposals]
    return ProposalRow(
        result.key,
        box=[proposal.box for proposal in proposals],
        score=[proposal.score for proposal in proposals],
        level=[proposal.threshold for proposal in proposals],
        seed=[proposal.seed for proposal in proposals],
    )


def _judge(row: ProposalRow, fetched: Fetched, result: Result, pipeline: Pipeline) -> None:
    """Count the mask's objects that were found. A mask gone bad costs the count, not the boxes."""
    from pse_dask.proposals.recall import count_found, objects_in

    try:
        if not isinstance(fetched.mask, File):
            raise fetched.mask or ImageError("skipped")
        objects = objects_in(pipeline.decode_mask(fetched.mask, result).pixels)
    except ImageError as error:
        row.error = f"mask {error}"
    else:
        row.objects, row.found = len(objects), count_found(row.box, objects)


def _recalls(job: Job) -> dict[str, int | float | None]:
    from pse_dask.proposals.recall import recall

    counts = fold_shards(job.group, count_against_masks, job.client).counts
    found = [[counts[f"found {iou} {within}"] for within in range(3)] for iou in range(2)]
    return {name: counts[name] for name in ("evaluated", "unscored", "objects")} | recall(
        found, counts["objects"]
    )
