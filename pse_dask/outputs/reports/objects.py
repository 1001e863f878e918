"""The page's section on a store's proposals: their instances, scores and recall."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont
from scipy.ndimage import binary_dilation, binary_erosion

from pse_dask.jobs.propose import count_against_masks
from pse_dask.outputs.reports.charts import Chart, draw_instance_scores, draw_recall
from pse_dask.outputs.reports.gallery import Example, Pixels, Thumbnails, Tile, resized
from pse_dask.outputs.reports.stores import ReportedStore
from pse_dask.proposals.instances import MIN_SCORE, Contenders
from pse_dask.proposals.scoring import MASK_TOPS
from pse_dask.proposals.types import Proposal
from pse_dask.records import Result
from pse_dask.store.group import Group
from pse_dask.store.layout import Status
from pse_dask.store.proposals import proposal_status, read_proposals
from pse_dask.store.shard import Shard

_MIN_SCORES = (0.05, 0.1, MIN_SCORE, 0.3, 0.5, 0.7)
_SAMPLED_PHOTOS = 200
_PHOTOS_OF_A_SHARD = 50  # in a store that has enough shards
_SIDE = 720
_TAG_WIDTH, _TAG_HEIGHT = 42, 22
_COLOURS = (
    *("#ffd400", "#00e0ff", "#ff4fa3", "#6dff5c", "#ff8a1f", "#b18cff"),
    *("#ffffff", "#ff4538", "#4f9dff", "#00c896", "#ffb3c7", "#c9b27c"),
)


@dataclass(frozen=True)
class Yield:
    """What `export --instances` would give at one `--min-score`."""

    min_score: float
    instances_per_photo: float
    share_labelled: float


@dataclass(frozen=True)
class ObjectsSection:
    store: ReportedStore
    sampled: int
    yields: list[Yield]
    charts: list[Chart]
    selections: dict[str, list[Example]]


def objects_section(store: ReportedStore, count: int, seed: int) -> ObjectsSection:
    """Describe a sample of the store's photos, and show `count` crowded and `count` random ones."""
    random = np.random.default_rng(seed)
    sample = list(islice(_sample(store.group, random), _SAMPLED_PHOTOS))
    charts = [chart] if (chart := _recall(store)) else []
    if not sample:
        return ObjectsSection(store, 0, [], charts, {})

    chosen = {s: [list(own.choose(s).values()) for _, own in sample] for s in _MIN_SCORES}
    counts = {s: np.array([len(instances) for instances in chosen[s]]) for s in _MIN_SCORES}
    yields = [Yield(s, counts[s].mean(), counts[s].astype(bool).mean()) for s in _MIN_SCORES]
    scores = [instance.score for instances in chosen[_MIN_SCORES[0]] for instance in instances]
    charts.insert(0, draw_instance_scores(scores, MIN_SCORE))

    order = np.argsort(-counts[MIN_SCORE], kind="stable") if store.has_photos else np.empty(0, int)
    shown = {
        "Most instances": order[:count],
        "At random": random.permutation(order[count:])[:count],
    }
    thumbnails = Thumbnails(store.group.photo_storage)
    selections = {
        title: [_example(sample[i][0], chosen[MIN_SCORE][i], thumbnails) for i in places]
        for title, places in shown.items()
        if len(places)
    }
    return ObjectsSection(store, len(sample), yields, charts, selections)


def draw_instances(photo: Pixels, instances: Sequence[Proposal]) -> Pixels:
    """Outline each instance in a colour of its own, and write its score at its top."""
    canvas, size = photo.astype(np.float32), (photo.shape[0], photo.shape[1])
    tops, tags = [], []
    for instance, colour in zip(instances, cycle(_COLOURS)):
        mask = resized(instance.coarse_mask() * np.uint8(255), size) > 127
        if not mask.any():  # it is smaller than a pixel here
            continue
        outline = mask & ~binary_erosion(mask, iterations=3)
        canvas[binary_dilation(outline)] *= 0.25  # a dark rim shows the outline on any photo
        opacity = np.maximum(0.15 * mask, outline)[..., None]
        canvas += opacity * (ImageColor.getrgb(colour) - canvas)
        top = int(mask.any(axis=1).argmax())
        tops.append((int(np.median(np.flatnonzero(mask[top]))), top))
        tags.append((instance.score, colour))

    picture = Image.fromarray(canvas.round().astype(np.uint8))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(17)
    for (x, y), (score, colour) in zip(place_tags(tops, size), tags, strict=True):
        corners = x - _TAG_WIDTH / 2, y - _TAG_HEIGHT / 2, x + _TAG_WIDTH / 2, y + _TAG_HEIGHT / 2
        pen.rounded_rectangle(corners, 4, colour, "black")
        pen.text((x, y), f"{score:.2f}", "black", font, "mm")
    return np.asarray(picture)


def place_tags(tops: Sequence[tuple[int, int]], size: tuple[int, int]) -> list[tuple[int, int]]:
    """Centre a tag above each (x, y). One that would cover an earlier tag moves down past it."""
    placed: list[tuple[int, int]] = []
    for x, top in tops:
        x = min(max(x, _TAG_WIDTH // 2), size[1] - 1 - _TAG_WIDTH // 2)
        y = max(top - _TAG_HEIGHT // 2, _TAG_HEIGHT // 2)
        for other_x, other_y in sorted(placed, key=lambda other: other[1]):
            if abs(other_x - x) < _TAG_WIDTH and abs(other_y - y) < _TAG_HEIGHT:
                y = other_y + _TAG_HEIGHT
        placed.append((x, min(y, size[0] - 1 - _TAG_HEIGHT // 2)))
    return placed


def _sample(group: Group, random: np.random.Generator) -> Iterator[tuple[Result, Contenders]]:
    """Photos with proposals: from each shard in random order a run of rows, which is one read."""
    proposed = np.flatnonzero(group.read_rows(group.layout.proposals.status) == Status.DONE)
    numbers = np.unique(proposed // group.layout.shard_size)
    for number in random.permutation(numbers).tolist():
        shard = Shard(group, number)
        done = np.flatnonzero(proposal_status(shard) == Status.DONE).tolist()
        length = max(_PHOTOS_OF_A_SHARD, -(-_SAMPLED_PHOTOS // len(numbers)))
        start = random.integers(max(0, len(done) - length) + 1)
        rows = done[start : start + length]
        results = shard.results(rows, maps=not group.layout.all_objects)
        for row, result in zip(rows, results, strict=True):
            proposals = read_proposals(shard, row, result.stored_map)
            yield result, Contenders.of(proposals, _MIN_SCORES[0])


def _example(result: Result, instances: Sequence[Proposal], thumbnails: Thumbnails) -> Example:
    height, width = (max(1, round(side * _SIDE / max(result.shape))) for side in result.shape)

    def drawn() -> Pixels:
        return draw_instances(thumbnails.photo(result, (height, width)), instances)

    caption = f"{len(instances)} instance{'' if len(instances) == 1 else 's'}"
    return Example(result.key, [Tile.of_first(caption, [drawn])])


def _recall(store: ReportedStore) -> Chart | None:
    """Against the annotations that `propose` was last given, or else against the masks."""
    if curve := store.group.layout.recall:
        boxes = range(1, len(curve["iou_50"]) + 1)
        return draw_recall(boxes, [curve["iou_50"], curve["iou_70"]], "annotated boxes")
    if not store.evaluated:
        return None
    sums = count_against_masks(store.group, None)
    shares = (sums.found / max(1, sums.objects)).tolist()
    return draw_recall(MASK_TOPS, shares, "the masks’ objects") if sums.objects else None
