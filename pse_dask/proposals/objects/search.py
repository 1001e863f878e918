"""From a photo to ranked proposals for all its objects.

`survey_regions` cuts the photo into superpixels, merges those into candidate regions, and computes
cues for each. A `Ranking` then turns the cues into scores, and `votes` adds the instance scores.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from pse_dask.estimate.arrays import as_rgb
from pse_dask.estimate.features import Features
from pse_dask.estimate.frame import Box, find_photo
from pse_dask.estimate.graph import Floats, Indices
from pse_dask.estimate.maps import saliency_map
from pse_dask.estimate.model.loading import load_model
from pse_dask.estimate.presets import DEFAULT_MODEL, PRESETS
from pse_dask.estimate.resample import shrink
from pse_dask.measure.counts import Doubles
from pse_dask.proposals.iou import box_iou
from pse_dask.proposals.objects.adjacency import adjacency_graph
from pse_dask.proposals.objects.candidates import Candidates, find_candidates
from pse_dask.proposals.objects.cues import Cues, find_cues
from pse_dask.proposals.objects.descriptors import describe
from pse_dask.proposals.types import Proposal, Shape

WEIGHTS = Path(__file__).with_name("weights.json")
"""Written by `python -m workflows.objects.fit`."""

# The map is only averaged over the superpixels, so a coarser and softer one will do.
_FINE = replace(
    PRESETS["fine"], patches=352, pixels=40_000, superpixels=(1600,), snap=False, steepness=16.0
)

PIXELS = 100_000
"""The size of the masks' grid. A large photo may be decoded at a reduced size, down to this."""


def find_objects(
    image: ArrayLike,
    top: int = 100,
    *,
    model: str | os.PathLike[str] | None = None,
    device: str = "cpu",
    shape: tuple[int, int] | None = None,
) -> list[Proposal]:
    """Find the objects in a photo, as `propose --all-objects` does. It needs the `semantic` extra.

    Parameters
    ----------
    image : (H, W) or (H, W, C) array
        As for `saliency`.
    top : int
        The most proposals to return.
    model : str or path, optional
        A folder with a copy of the default model, for which the ranking was fitted.
    device : str
        Where the model runs.
    shape : (int, int), optional
        The height and width of the photo, if `image` is a reduced copy of it.

    Returns
    -------
    list of Proposal
        Best first. A score estimates the chance that its proposal is an object of its own.
    """
    if not isinstance(top, int) or top < 1:
        raise ValueError(f"top must be a whole number above 0; got {top!r}")
    rgb = as_rgb(image)
    shape = shape or (rgb.shape[0], rgb.shape[1])
    if shape[0] < rgb.shape[0] or shape[1] < rgb.shape[1]:
        raise ValueError(f"shape must be at least the image's, {rgb.shape[:2]}; got {shape}")
    survey = survey_regions(rgb, model=os.fspath(model or DEFAULT_MODEL), device=device)
    if survey is None:
        return []
    return _add_instance_scores(survey.best(top, fitted_ranking(), shape), survey)


def _add_instance_scores(proposals: list[Proposal], survey: "Survey") -> list[Proposal]:
    from pse_dask.proposals.objects import votes  # imports PyTorch, which is an extra

    if survey.tokens.shape[-1] != votes.TOKEN_CHANNELS:  # a larger DINOv2 has no trained head
        return proposals
    head = votes.trained_head()
    support = head.support(survey.tokens, survey.masks_in_frame(proposals))
    return votes.with_instance_scores(proposals, support, head.calibration.numpy())


@dataclass(frozen=True)
class Ranking:
    """The log-odds that a region is an object: `bias`, plus each cue times its weight."""

    bias: float
    weights: Mapping[str, float]

    def choose(self, candidates: Candidates, cues: Cues) -> Iterator[tuple[int, float]]:
        """Yield each distinct candidate's index with its score, best first."""
        odds = self.bias + np.sum([w * cues[name] for name, w in self.weights.items()], 0, float)
        padded = np.pad(candidates.members, ((0, 0), (0, -candidates.members.shape[1] % 64)))
        sets = np.packbits(padded, axis=1).view(np.uint64).T.copy()
        sizes = np.bitwise_count(sets).sum(axis=0, dtype=np.uint16)
        while odds[best := int(odds.argmax())] > -np.inf:
            score = float(expit(odds[best]))
            yield best, score
            ious = box_iou(candidates.corners[best, None], candidates.corners)[0]
            shared = np.bitwise_count(sets & sets[:, best, None]).sum(axis=0, dtype=np.uint16)
            nested = (shared / sizes + shared / sizes[best]) / 2
            odds -= _suppression(score, ious, nested)
            odds[nested == 1] = -np.inf


def _suppression(score: float, iou: Doubles, nested: Doubles) -> Doubles:
    """The log-odds that a region loses to a better one of this `score`: soft suppression.

    `iou` is that of their boxes, and `nested` the mean share of each region that lies in the other.
    A near copy of the box loses in any case. Similar boxes, parts of the better region and groups
    that hold it lose in proportion to its score.
    """
    similar = iou**2
    return 4 * similar**2 + score * (6 * similar + nested)


@cache
def fitted_ranking() -> Ranking:
    """The ranking that was fitted on boxes from PASCAL VOC and COCO."""
    return Ranking(**json.loads(WEIGHTS.read_bytes()))


@dataclass(frozen=True)
class Survey:
    """A photo's candidate regions and their cues, before they are ranked."""

    labels: Indices
    """(h, w): each pixel's superpixel, or −1 in a border around the photo."""
    candidates: Candidates
    cues: Cues
    frame: Box
    """The part of `labels` that lies within the border."""
    tokens: Floats
    """(rows, columns, C): the model's description of that part."""

    def masks_in_frame(self, proposals: Sequence[Proposal]) -> list[NDArray[np.bool_]]:
        return [proposal.coarse_mask()[self.frame.slices] for proposal in proposals]

    def best(self, top: int, ranking: Ranking, photo_shape: Shape) -> list[Proposal]:
        """Propose up to `top` regions. A larger `top` only adds to the end."""
        proposals = []
        for region, score in islice(ranking.choose(self.candidates, self.cues), top):
            members = np.append(self.candidates.members[region], False)  # for the label −1
            found = Proposal.from_mask(members.take(self.labels), score)
            proposals.append(found.scaled(found.photo_shape, photo_shape))
        return proposals


def survey_regions(rgb: NDArray[np.uint8], *, model: str, device: str) -> Survey | None:
    """Find and describe the regions of an (H, W, 3) image, or return None if it is flat."""
    network = load_model(model, device)  # first, so that a bad model fails on any image
    height, width, _ = rgb.shape
    box = find_photo(rgb)
    small = shrink(rgb, Box(0, height, 0, width), PIXELS)
    grid = small.shape[0], small.shape[1]
    frame = box.scaled((height, width), grid)
    graph = adjacency_graph(small[frame.slices])
    if not graph.borders.sharpness.any():
        return None

    description = network.describe(rgb[box.slices], _FINE.patches)
    features = Features(box, description.features, description.attention)
    saliency = saliency_map(rgb, box, _FINE, features=features, shape=grid)[frame.slices]
    descriptors = describe(graph, description, saliency)
    candidates = find_candidates(graph, descriptors)
    labels = np.full(grid, -1)
    labels[frame.slices] = graph.labels
    cues = find_cues(candidates, graph, descriptors, saliency)
    return Survey(labels, candidates, cues, frame, description.tokens)
