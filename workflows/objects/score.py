"""Score `propose --all-objects` with pycocotools: the tables of docs/all-objects.md.

Each data set is a folder with images/ and instances.json.
"""

import argparse
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from pycocotools import mask as rle
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from pse_dask.decode.photos import decode_photo
from pse_dask.estimate.presets import DEFAULT_MODEL
from pse_dask.proposals.instances import MIN_SCORE, Contenders
from pse_dask.proposals.objects.search import PIXELS, Survey, find_objects, survey_regions
from pse_dask.proposals.rle import decode, encode
from pse_dask.proposals.types import Box, Proposal

TOP = 100
MIN_SCORES = (0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
INSTANCE_SCORES = (0.05, 0.1, MIN_SCORE, 0.3, 0.5, 0.7)


@dataclass(frozen=True)
class Photo:
    id: int
    path: Path
    shape: tuple[int, int]
    objects: np.ndarray
    """(n, 4): x, y, width and height. Crowds are left out."""

    def read(self) -> np.ndarray:
        return np.asarray(Image.open(self.path).convert("RGB"))

    def survey(self) -> Survey:
        survey = survey_regions(self.read(), model=DEFAULT_MODEL, device="cpu")
        if survey is None:
            raise SystemExit(f"{self.path} is flat: take it out of the data set")
        return survey

    def propose(self) -> list[Proposal]:
        """As `propose --all-objects` does."""
        photo = decode_photo(self.path.read_bytes(), min_pixels=PIXELS, max_pixels=10**9)
        return [compact(found) for found in find_objects(photo.pixels, TOP, shape=self.shape)]

    def overlaps(self, boxes: ArrayLike) -> np.ndarray:
        """The (boxes, objects) intersections over union."""
        overlaps = rle.iou(
            np.array(boxes, float).reshape(-1, 4), self.objects, [0] * len(self.objects)
        )
        return np.reshape(overlaps, (len(boxes), len(self.objects)))


class DataSet:
    """The photos of a folder: all, or `most` of them at most, evenly spaced."""

    def __init__(self, folder: Path, most: int | None = None) -> None:
        self.folder = folder
        with redirect_stdout(io.StringIO()):
            self.truth = COCO(folder / "instances.json")
        images = self.truth.dataset["images"]
        step = math.ceil(len(images) / most) if most else 1
        self.photos = [self._photo(image) for image in images[::step]]

    def _photo(self, image: dict[str, Any]) -> Photo:
        boxes = [a["bbox"] for a in self.truth.imgToAnns[image["id"]] if not a["iscrowd"]]
        path, shape = self.folder / "images" / image["file_name"], (image["height"], image["width"])
        return Photo(image["id"], path, shape, np.array(boxes, float).reshape(-1, 4))

    def report_instances(self, found: Iterable[list[Proposal]]) -> None:
        """Print the figures of `--instances`, given the proposals of each photo."""
        print(f"{self.folder.name}, with --instances:")
        contenders = [Contenders.of(proposals) for proposals in found]
        for least in INSTANCE_SCORES:
            boxes = [[label.box for label in own.choose(least).values()] for own in contenders]
            scores, counts = score_labels(self.photos, boxes), np.array(list(map(len, boxes)))
            print(
                f"  --min-score {least}: {counts.mean():.1f} a photo,",
                f"photos with any {np.mean(counts > 0):.2f},",
                f"precision {scores.precision:.2f}, recall {scores.recall:.2f}, F1 {scores.f1:.3f}",
            )

    def report(self, found: Iterable[list[Proposal]]) -> None:
        """Print the figures, given the proposals of each photo."""
        results = [list(self._results(*pair)) for pair in zip(self.photos, found, strict=True)]
        scores = [np.array([result["score"] for result in own]) for own in results]
        hits = [
            photo.overlaps(np.reshape([result["bbox"] for result in own], (-1, 4))) >= 0.5
            for photo, own in zip(self.photos, results, strict=True)
        ]
        figures = {
            "CorLoc": np.mean([hit[:1].any() for hit in hits if hit.shape[1]]),
            "recall at 10": recall(hit[:10] for hit in hits),
            "recall at 100": recall(hits),
        }
        figures["AP50"], figures["AR"] = self._evaluate(results, "bbox")
        if all(a.get("segmentation") for a in self.truth.anns.values()):
            figures["mask AP50"], _ = self._evaluate(results, "segm")
        print(f"{self.folder.name}:", ", ".join(f"{k} {v:.3f}" for k, v in figures.items()))
        for least in MIN_SCORES:
            kept = [hit[score >= least] for hit, score in zip(hits, scores, strict=True)]
            right = np.concatenate([hit.any(axis=1) for hit in kept])
            print(
                f"  --min-score {least}: {len(right) / len(kept):.1f} a photo,",
                f"photos with any {np.mean([len(hit) > 0 for hit in kept]):.2f},",
                f"precision {right.mean():.2f}, recall {recall(kept):.2f}",
            )

    def _results(self, photo: Photo, found: list[Proposal]) -> Iterator[dict[str, Any]]:
        category = next(iter(self.truth.cats))  # any will do: they are ignored
        for proposal in found:
            code = rle.encode(np.asfortranarray(proposal.mask()).view(np.uint8))
            ids = {"image_id": photo.id, "category_id": category}
            yield {**ids, "score": proposal.score, "segmentation": code, "bbox": list(proposal.box)}

    def _evaluate(self, results: list[list[dict[str, Any]]], kind: str) -> tuple[float, float]:
        with redirect_stdout(io.StringIO()):
            found = self.truth.loadRes([result for own in results for result in own])
            evaluation = COCOeval(self.truth, found, kind)
            evaluation.params.useCats = 0
            evaluation.params.imgIds = [photo.id for photo in self.photos]
            evaluation.params.areaRng = evaluation.params.areaRng[:1]  # all sizes together
            evaluation.evaluate()
            evaluation.accumulate()
        precision, found_share = evaluation.eval["precision"], evaluation.eval["recall"]
        return precision[0, ..., -1].mean(), found_share[..., -1].mean()


class LabelScores(NamedTuple):
    precision: float
    recall: float
    f1: float


def score_labels(photos: Sequence[Photo], boxes: Sequence[Sequence[Box]]) -> LabelScores:
    """Score each photo's boxes, given best first. A right one is the first to hit an object."""
    hits = [photo.overlaps(own) >= 0.5 for photo, own in zip(photos, boxes, strict=True)]
    right = sum((hit & (hit.cumsum(axis=0) == 1)).any(axis=1).sum() for hit in hits)
    labels, objects = np.sum([hit.shape for hit in hits], axis=0)
    return LabelScores(right / max(1, labels), right / objects, 2 * right / (labels + objects))


def compact(proposal: Proposal) -> Proposal:
    """Keep its mask as run lengths, so that a data set's proposals fit in memory."""
    mask = proposal.coarse_mask()
    return replace(proposal, coarse_mask=partial(decode, encode(mask), mask.shape))


def recall(hits: Iterable[np.ndarray]) -> float:
    """The share of objects that are hit, from each photo's (boxes, objects) hits."""
    return float(np.concatenate([hit.any(axis=0) for hit in hits]).mean())


def main() -> None:
    parser = argparse.ArgumentParser("python -m workflows.objects.score", description=__doc__)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--photos", type=int, help="use at most so many of each set")
    arguments = parser.parse_args()
    for data in (DataSet(folder, arguments.photos) for folder in arguments.data):
        found = [photo.propose() for photo in data.photos]
        data.report(found)
        data.report_instances(found)


if __name__ == "__main__":
    main()
