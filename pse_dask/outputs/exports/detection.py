"""Proposals as the labels of a detection data set, in COCO's form or YOLO's."""

import json
import logging
import posixpath
import shutil
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from itertools import chain, islice
from tempfile import TemporaryFile
from typing import Any, BinaryIO

import pse_dask
from pse_dask.files.background import overlapped
from pse_dask.files.locations import join
from pse_dask.jobs.job import Todo
from pse_dask.outputs.exports.destination import SIGNATURE, Destination, require_replaceable
from pse_dask.outputs.exports.export import Export, Tally
from pse_dask.outputs.exports.photos import SPLITS, plan_places, portable_photo, read_places
from pse_dask.outputs.exports.polygons import linked, polygons_of
from pse_dask.proposals.instances import choose_instances
from pse_dask.proposals.rle import compress, run_lengths
from pse_dask.proposals.types import Proposal
from pse_dask.records import Result
from pse_dask.store.counts import RowCounts
from pse_dask.store.layout import Status
from pse_dask.store.proposals import proposal_status, read_proposals
from pse_dask.store.shard import Shard, all_sources
from pse_dask.summary import Totals

log = logging.getLogger(__name__)

_CATEGORY = {"id": 1, "name": "object", "supercategory": "object"}


def split_of(key: str, val: float | None) -> str:
    """A key's split depends on nothing else in the store, so it stays as the store grows."""
    place = int.from_bytes(sha256(key.encode()).digest()[:6]) / 2**48
    return "val" if place < (val or 0) else "train"


@dataclass
class LabelledPhoto:
    row: int  # in its shard
    result: Result
    labels: dict[int, Proposal]  # by their ranks among the stored proposals
    split: str
    file: str | None = None  # with photos: such as images/train/0001.jpg


@dataclass
class DetectionExport(Export):
    """Chooses each photo's labels and split, and writes the photos if they are wanted."""

    @property
    def reads_proposals(self) -> bool:
        return True

    @property
    def chooses_instances(self) -> bool:
        return bool(self.options.instances)

    @property
    def keeps_unlabelled(self) -> bool:
        """A detector would take a photo without labels for background."""
        return False

    @property
    def counted(self) -> list[str]:
        unlabelled = [] if self.keeps_unlabelled else ["unlabelled"]
        return [*super().counted, "annotations", *unlabelled, *self._counted_splits]

    def check(self) -> None:
        super().check()
        if self.reads_photos:
            self.require_apart_from_inputs()

    def plan(self, counts: RowCounts, destination: Destination) -> Todo:
        if self.reads_photos:
            plan_places(self.group, self.out, partial(split_of, val=self.options.val), destination)
        return super().plan(counts, destination)

    def labelled_photos(
        self, shard: Shard, destination: Destination, tally: Tally
    ) -> list[LabelledPhoto]:
        """The photos of a shard that go into the data set, with their files written."""
        rows, photos = self.chosen_rows(shard, by_score=False), []
        results = shard.results(rows, maps=not self.group.layout.all_objects)
        for row, result in zip(rows, results, strict=True):
            proposals = read_proposals(shard, row, result.stored_map)
            if self.chooses_instances and self._lack_instance_scores(proposals):
                tally.counts["without_instance_scores"] += 1
            labels = self._choose_labels(proposals)
            if labels or (self.keeps_unlabelled and proposal_status(shard)[row] == Status.DONE):
                split = split_of(result.key, self.options.val)
                photos.append(LabelledPhoto(row, result, labels, split))
            else:
                tally.add(unlabelled=1)
        if self.reads_photos:
            photos = self._write_photos(shard, photos, destination, tally)
        for photo in photos:
            tally.counts.update(exported=1, annotations=len(photo.labels))
            if self._counted_splits:
                tally.counts[photo.split] += 1
        return photos

    @property
    def _counted_splits(self) -> Sequence[str]:
        return () if self.options.val is None else SPLITS

    def _lack_instance_scores(self, proposals: list[Proposal]) -> bool:
        return self.group.layout.all_objects and any(p.instance_score is None for p in proposals)

    def _choose_labels(self, proposals: list[Proposal]) -> dict[int, Proposal]:
        min_score = self.filters.min_score
        if self.chooses_instances:
            labels = choose_instances(proposals, min_score)
        else:
            labels = {rank: p for rank, p in enumerate(proposals) if p.score >= (min_score or 0)}
        return dict(islice(labels.items(), self.options.top))

    def _write_photos(
        self, shard: Shard, photos: list[LabelledPhoto], destination: Destination, tally: Tally
    ) -> list[LabelledPhoto]:
        """Write those that no earlier export finished. Return all whose file is there."""
        places = read_places(shard.number, destination)
        by_key = {photo.result.key: photo for photo in photos}

        def write(converted: tuple[Result, tuple[str, bytes]]) -> None:
            result, (extension, data) = converted
            by_key[result.key].file = file = f"images/{places[result.key].name}{extension}"
            destination.write(join(self.out, file), data)

        for key, photo in by_key.items():
            if file := places[key].finished_photo:
                photo.file = file
                tally.add(resumed=1)
        convert = partial(portable_photo, max_pixels=self.execution.max_pixels)
        unfinished = [photo.result for photo in photos if not photo.file]
        for _ in overlapped(
            self.out, write, self.convert_photos(shard, unfinished, convert, tally)
        ):
            tally.add()

        # A loader takes every file in the folder, so those of photos now left out must go.
        written = {key: photo for key, photo in by_key.items() if photo.file}
        left_out = chain.from_iterable(places[key].finished for key in places if key not in written)
        list(overlapped(self.out, destination.remove, (join(self.out, file) for file in left_out)))
        return list(written.values())


class YoloExport(DetectionExport):
    """A text file of polygons for each photo, and `data.yaml`, as Ultralytics reads them."""

    @property
    def reads_photos(self) -> bool:
        return True

    @property
    def chooses_instances(self) -> bool:
        return self.options.instances is not False

    def check(self) -> None:
        super().check()
        require_replaceable(self.group.storage, join(self.out, "data.yaml"))

    def export_shard(self, shard: Shard, destination: Destination, tally: Tally) -> None:
        def write(photo: LabelledPhoto) -> None:
            name = posixpath.splitext(str(photo.file).removeprefix("images/"))[0]
            lines = "".join(map(_yolo_line, photo.labels.values()))
            destination.write(join(self.out, "labels", f"{name}.txt"), lines.encode())

        list(overlapped(self.out, write, self.labelled_photos(shard, destination, tally)))

    def finish(self, shards: Sequence[int], totals: Totals, destination: Destination) -> None:
        # Ultralytics needs a `val` that has photos. Without `path`, it starts from this folder.
        val = "val" if totals.counts["val"] else "train"
        text = f"# {SIGNATURE}\ntrain: images/train\nval: images/{val}\nnc: 1\nnames: [object]\n"
        destination.write(join(self.out, "data.yaml"), text.encode(), durable=True)
        if self.options.val and not totals.counts["val"]:
            log.warning("no photo fell to val, so data.yaml validates on the training photos")


def _yolo_line(label: Proposal) -> str:
    """The class, then each vertex as shares of the photo's width and height."""
    polygon = linked(polygons_of(label)) / label.photo_shape[::-1]
    return f"0 {' '.join(f'{share:.6f}' for share in polygon.flat)}\n"


@dataclass
class CocoExport(DetectionExport):
    """COCO instances files. A piece has two lines for each image: its entry, and its annotations.

    Ids that did not come with the images follow from the row and the rank, so that no filter or
    split changes them.
    """

    first_free_id: int | None = None  # set if the ids that came with the images are used

    @property
    def writes_folder(self) -> bool:
        return self.options.photos or self.options.val is not None

    @property
    def reads_photos(self) -> bool:
        return self.options.photos

    @property
    def keeps_unlabelled(self) -> bool:
        """A plain export lists every photo, as an evaluation of the proposals needs."""
        is_for_training = self.writes_folder or self.options.instances or self.options.polygons
        return not is_for_training and self.filters.min_score is None

    @property
    def written(self) -> str:
        first, *others = self._files("train")
        return f"{first} and {len(others)} more" if others and not self.writes_folder else self.out

    def check(self) -> None:
        super().check()
        for file in chain.from_iterable(map(self._files, self._splits)):
            require_replaceable(self.group.storage, file)

    def plan(self, counts: RowCounts, destination: Destination) -> Todo:
        if self.group.layout.has_image_ids:
            self.first_free_id = _first_free_id(s.image_id for s in all_sources(self.group))
        return super().plan(counts, destination)

    def export_shard(self, shard: Shard, destination: Destination, tally: Tally) -> None:
        photos, sources = self.labelled_photos(shard, destination, tally), shard.sources()
        for split in self._splits:
            with TemporaryFile() as piece:
                for photo in (photo for photo in photos if photo.split == split):
                    row, image_id = shard.rows[photo.row], sources[photo.row].image_id
                    if image_id is None or self.first_free_id is None:
                        image_id = row + (self.first_free_id or 1)
                    annotations = self._annotations(photo, row, image_id)
                    piece.write(_json(_image(photo, image_id)) + b"\n")
                    piece.write(b",".join(map(_json, annotations)) + b"\n")
                    if not self.reads_photos:  # or it counted as progress when it was written
                        tally.add()
                destination.put_piece(destination.piece(split, shard.number), piece)

    def finish(self, shards: Sequence[int], totals: Totals, destination: Destination) -> None:
        for split in self._splits:
            images = totals.counts["exported" if self.options.val is None else split]
            entries, files = _read_pieces(split, shards, destination), self._files(split)
            for part, file in enumerate(files):
                share = images // len(files) + (part < images % len(files))
                with TemporaryFile() as document:
                    _write_document(document, islice(entries, share))
                    destination.write(file, document, durable=True)
        if self.writes_folder and self.options.val is None:
            for file in self._files("val"):  # its photos are now among the training photos
                destination.remove_if_ours(file)

    @property
    def _splits(self) -> Sequence[str]:
        return self._counted_splits or ("train",)

    def _files(self, split: str) -> list[str]:
        file, parts = self.out, self.options.parts or 1
        if self.writes_folder:
            file = join(self.out, "annotations", f"instances_{split}.json")
        stem, _, extension = file.rpartition(".")
        numbered = [f"{stem}-{part:05}-of-{parts:05}.{extension}" for part in range(parts)]
        return numbered if parts > 1 else [file]

    def _annotations(
        self, photo: LabelledPhoto, row: int, image_id: int | str
    ) -> Iterator[dict[str, Any]]:
        ranks = self.group.layout.proposals_per_image or 0
        for rank, label in photo.labels.items():
            runs = run_lengths(label.coarse_mask(), label.photo_shape)
            yield {
                "id": row * ranks + rank + 1,
                "image_id": image_id,
                "category_id": _CATEGORY["id"],
                "bbox": label.box,
                "area": int(runs[1::2].sum()),
                "iscrowd": 0,
                "score": label.score,
                "segmentation": [
                    polygon.ravel().round(2).tolist() for polygon in polygons_of(label)
                ]
                if self.options.polygons
                else {"size": label.photo_shape, "counts": compress(runs)},
            }


def _first_free_id(given: Iterable[int | str | None]) -> int | None:
    """The number after the largest of the images' own ids, or None if two share an id."""
    largest = 0
    with closing(sqlite3.connect("")) as seen:  # on disk, which keeps memory flat
        seen.execute("CREATE TABLE ids (id TEXT PRIMARY KEY) WITHOUT ROWID")
        for image_id in (image_id for image_id in given if image_id is not None):
            if not seen.execute("INSERT OR IGNORE INTO ids VALUES (?)", [repr(image_id)]).rowcount:
                log.warning(
                    "the store's COCO files share image ids, so the export numbers its rows"
                )
                return None
            if isinstance(image_id, int):
                largest = max(largest, image_id)
    return largest + 1


def _image(photo: LabelledPhoto, image_id: int | str) -> dict[str, Any]:
    result = photo.result
    entry = {
        "id": image_id,
        "file_name": result.key,
        "height": result.height,
        "width": result.width,
        "orientation": result.orientation,
        "confidence": result.confidence,
    }
    if photo.file:  # which is upright
        entry |= {"file_name": posixpath.basename(photo.file), "orientation": 1, "key": result.key}
    return entry


def _read_pieces(
    split: str, shards: Sequence[int], destination: Destination
) -> Iterator[tuple[bytes, bytes]]:
    for shard in shards:
        with destination.open_piece(destination.piece(split, shard)) as piece:
            for image in piece:
                yield image.rstrip(), next(piece).rstrip()


def _write_document(document: BinaryIO, entries: Iterator[tuple[bytes, bytes]]) -> None:
    info = {"description": f"Object proposals. {SIGNATURE}.", "version": pse_dask.__version__}
    head = _json({"info": info, "licenses": [], "categories": [_CATEGORY]})
    document.write(head.removesuffix(b"}") + b',"images":[\n')
    with TemporaryFile() as all_annotations:
        for number, (image, annotations) in enumerate(entries):
            document.write(b",\n" + image if number else image)
            if annotations:
                all_annotations.write(
                    b",\n" + annotations if all_annotations.tell() else annotations
                )
        document.write(b'\n],"annotations":[\n')
        all_annotations.seek(0)
        shutil.copyfileobj(all_annotations, document)
    document.write(b"\n]}\n")


def _json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
