"""What the box head trains on: random views of photos, each with the votes that would be right.

DINOv2 is not trained, so each view is described once.
"""

from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from pse_dask.estimate.model.loading import load_model
from pse_dask.estimate.presets import DEFAULT_MODEL
from pse_dask.proposals.iou import to_corners
from pse_dask.proposals.objects.votes import patch_centres, standardised
from pse_dask.proposals.scoring import objects_in
from workflows.objects.score import Photo
from workflows.train.examples import read_examples

_PATCH, _LANDSCAPE = 14, (22, 16)  # in pixels; in columns and rows, as many as `propose` uses
_NARROWEST = 0.35  # the least width of a crop, as a share of the greatest
_VISIBLE = 0.25  # the share of its box that an object must keep in a crop
_SMALLEST = 0.3  # the least area of an object's box, in patches


class View(NamedTuple):
    tokens: Tensor
    """(rows, columns, C)"""
    corners: Tensor
    """(patches, 4): the box of the object that each patch lies on."""
    centrality: Tensor
    """(patches,): 1 in the middle of that box, less towards its sides, and 0 on the background."""
    weights: Tensor
    """(patches,): such that an object counts by the square root of its area."""


def annotated_views(photo: Photo, count: int, random: np.random.Generator) -> list[View]:
    """Random crops, somewhat stretched, and half of them mirrored."""
    picture, views = Image.fromarray(photo.read()), []
    size, grid = np.array(picture.size), _grid_for(picture)
    for _ in range(count):
        shape = grid * (np.exp(random.uniform(-0.2, 0.2)), 1)
        extent = shape * (size / shape).min() * random.uniform(_NARROWEST, 1) ** 0.7
        start = random.random(2) * (size - extent)
        crop = picture.resize(tuple(grid * _PATCH), box=(*start, *(start + extent)))
        whole = (to_corners(photo.objects) - np.tile(start, 2)) * np.tile(grid / extent, 2)
        corners = whole.clip(0, np.tile(grid, 2))
        corners = corners[_areas(corners) > _VISIBLE * _areas(whole)]
        if random.random() < 0.5:
            crop = crop.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
            corners[:, [0, 2]] = grid[0] - corners[:, [2, 0]]
        views.append(_describe(crop, corners))
    return views


def salient_views(table: str, count: int, random: np.random.Generator) -> list[View]:
    """Whole photos, whose objects are the regions of a mask. They add many more kinds of object."""
    examples, views = read_examples([table], None, "mask"), []
    for index in random.permutation(len(examples))[:count]:
        photo, mask = examples[index]
        grid = _grid_for(photo)
        corners = to_corners(objects_in(np.asarray(mask) > 127)) * np.tile(grid / photo.size, 2)
        views.append(_describe(photo.resize(tuple(grid * _PATCH)), corners))
    return views


def view_of(tokens: Tensor, corners: np.ndarray) -> View:
    """Give each patch to one of the boxes that it lies in. A small and near one is preferred."""
    centres = patch_centres(*tokens.shape[:2])
    # The first box stands for the background: no patch lies in it.
    boxes = torch.tensor([[-2, -2, -1, -1], *corners[_areas(corners) > _SMALLEST].tolist()]).float()
    starts, ends = boxes.chunk(2, dim=1)
    reach = ((ends - starts) / 2).clamp_min(0.55)  # a tiny object still gets its nearest patch
    offsets = (centres[:, None] - (starts + ends) / 2).abs() / reach
    centrality = torch.exp(-1.5 * offsets.square().sum(-1)) * (offsets.amax(-1) < 1)
    owners = (centrality / (ends - starts).prod(1).sqrt()).argmax(1)
    centrality = centrality[range(len(owners)), owners]
    totals = torch.bincount(owners, centrality)
    return View(tokens, boxes[owners], centrality, centrality / (totals[owners] + 1e-6).sqrt())


def _describe(picture: Image.Image, corners: np.ndarray) -> View:
    model = load_model(DEFAULT_MODEL, "cpu")
    tokens = model.describe(np.asarray(picture), _LANDSCAPE[0] * _LANDSCAPE[1]).tokens
    return view_of(standardised(tokens).half(), corners)


def _grid_for(picture: Image.Image) -> np.ndarray:
    return np.array(_LANDSCAPE if picture.width >= picture.height else _LANDSCAPE[::-1])


def _areas(corners: np.ndarray) -> np.ndarray:
    return (corners[:, 2:] - corners[:, :2]).prod(axis=1)
