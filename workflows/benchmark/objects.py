"""Finding every object on one core, beside OpenCV's fast selective search."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

import pse_dask
from workflows.benchmark.meters import show
from workflows.benchmark.photos import Photos

_PHOTOS = 30
_TOP = 100
_OURS, _PEER = "find_objects", "OpenCV fast selective search"

Proposer = Callable[[np.ndarray], np.ndarray]
"""From a photo to its ranked (n, 4) boxes: x, y, width and height."""


def objects(photos: Photos) -> None:
    folder = photos.folder.parent / "voc07-test"
    if not (folder.is_dir() and all(map(find_spec, ("torch", "cv2", "pycocotools")))):
        print(f"(objects is left out: it needs {folder}, and the extras semantic, benchmark, dev)")
        return
    from workflows.objects.score import DataSet, recall

    chosen = DataSet(folder, min(_PHOTOS, photos.limit or _PHOTOS)).photos
    proposers: dict[str, Proposer] = {_OURS: _find_objects, _PEER: _selective_search}
    _find_objects(chosen[0].read())  # loads the model and the kernels

    seconds: Counter[str] = Counter()
    hits: defaultdict[str, list[np.ndarray]] = defaultdict(list)
    for photo in chosen:
        rgb = photo.read()
        for name, propose in proposers.items():  # in turns, so that they share any noise
            started = time.process_time()
            boxes = propose(rgb)
            seconds[name] += time.process_time() - started
            hits[name].append(photo.overlaps(boxes) >= 0.5)

    for name in proposers:
        show(f"{name}, on {len(chosen)} photos", seconds[name] / len(chosen), "s")
        for top in (10, _TOP):
            show(f"    recall of {top} boxes", recall(hit[:top] for hit in hits[name]))
    show("ours over theirs", seconds[_OURS] / seconds[_PEER], "times", "at most 0.5")


def _find_objects(rgb: np.ndarray) -> np.ndarray:
    return np.reshape([found.box for found in pse_dask.find_objects(rgb, top=_TOP)], (-1, 4))


def _selective_search(rgb: np.ndarray) -> np.ndarray:
    import cv2

    cv2.setNumThreads(1)
    search = cv2.ximgproc.segmentation.createSelectiveSearchSegmentation()
    search.setBaseImage(cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR))
    search.switchToSelectiveSearchFast()
    return search.process()
