"""Proposals as a COCO instances file.

A piece has two lines for each image: its entry, and its annotations. Ids follow from the row
and the rank, so workers need not agree on them, and no filter or split changes them.
"""

import json
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from tempfile import TemporaryFile
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

import pse_dask
from pse_dask.exports.request import SIGNATURE, Request, Tally
from pse_dask.exports.rle import compress, run_lengths
from pse_dask.exports.staging import Staging
from pse_dask.jobs.progress import Pulse
from pse_dask.store.reader import Store

_CATEGORY = {"id": 1, "name": "object", "supercategory": "object"}
_OF_IMAGE = ("key", "height", "width", "orientation", "confidence")
_OF_PROPOSAL = ("count", "box", "score", "level", "seed")


@dataclass(frozen=True)
class CocoExport:
    request: Request

    @property
    def files(self) -> list[str]:
        out, parts = self.request.out, self.request.form.parts or 1
        stem, _, extension = out.rpartition(".")
        numbered = [f"{stem}-{part:05}-of-{parts:05}.{extension}" for part in range(parts)]
        return numbered if parts > 1 else [out]

    def check(self) -> None:
        for file in self.files:
            self.request.require_replaceable(file)

    def prepare(self, staging: Staging) -> None:
        """Workers need nothing but the store."""

    def export_shard(self, staging: Staging, shard: int, pulse: Pulse) -> Tally:
        group, chosen = self.request.group, self.request.chosen(shard)
        paths = [*_OF_IMAGE, *(f"proposals/{name}" for name in _OF_PROPOSAL)]
        stored = group.each(lambda path: group.read(path, shard).tolist(), paths)
        counts: Counter[str] = Counter()
        with TemporaryFile() as piece:
            for row, saliency in Store(group).shard_maps(shard, enlarge=False):
                if chosen[row]:
                    values = {
                        n: v[row] for n, v in zip(_OF_IMAGE + _OF_PROPOSAL, stored, strict=True)
                    }
                    image_id = group.layout.rows_of(shard)[row] + 1
                    annotations = list(self._annotations(image_id, values, saliency))
                    piece.write(_json(_image(image_id, values)) + b"\n")
                    piece.write(b",".join(map(_json, annotations)) + b"\n")
                    counts.update(exported=1, annotations=len(annotations))
                pulse.beat()
            staging.put(shard, piece)
        return Tally(counts)

    def finish(self, staging: Staging, shards: Sequence[int], tally: Tally) -> None:
        entries, files, images = _entries(staging, shards), self.files, tally.counts["exported"]
        for part, file in enumerate(files):
            with TemporaryFile() as document:
                share = images // len(files) + (part < images % len(files))
                _write_document(document, islice(entries, share))
                staging.publish(file, document)

    def _annotations(
        self, image_id: int, values: dict[str, Any], saliency: NDArray[np.uint8]
    ) -> Iterator[dict[str, Any]]:
        from pse_dask.proposals.boxes import cut  # the client has no use for Numba

        shape, room = (values["height"], values["width"]), len(values["score"])
        for rank in range(values["count"])[: self.request.form.top]:
            if values["score"][rank] < (self.request.filter.min_score or 0):
                return
            runs = run_lengths(cut(saliency, values["level"][rank], values["seed"][rank]), shape)
            yield {
                "id": (image_id - 1) * room + rank + 1,
                "image_id": image_id,
                "category_id": _CATEGORY["id"],
                "bbox": values["box"][rank],
                "area": int(runs[1::2].sum()),
                "iscrowd": 0,
                "score": values["score"][rank],
                "segmentation": {"size": shape, "counts": compress(runs)},
            }


def _image(image_id: int, values: dict[str, Any]) -> dict[str, Any]:
    return {"id": image_id, "file_name": values["key"]} | {n: values[n] for n in _OF_IMAGE[1:]}


def _entries(staging: Staging, shards: Sequence[int]) -> Iterator[tuple[bytes, bytes]]:
    for shard in shards:
        with staging.open(shard) as piece:
            for image in piece:
                yield image.rstrip(), next(piece).rstrip()


def _write_document(document: BinaryIO, entries: Iterator[tuple[bytes, bytes]]) -> None:
    info = {"description": f"Object proposals. {SIGNATURE}.", "version": pse_dask.__version__}
    head = _json({"info": info, "licenses": [], "categories": [_CATEGORY]})
    document.write(head.removesuffix(b"}") + b',"images":[\n')
    with TemporaryFile() as later:
        for number, (image, annotations) in enumerate(entries):
            document.write(b",\n" * bool(number) + image)
            if annotations:
                later.write(b",\n" * bool(later.tell()) + annotations)
        document.write(b'\n],"annotations":[\n')
        later.seek(0)
        shutil.copyfileobj(later, document)
    document.write(b"\n]}\n")


def _json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
