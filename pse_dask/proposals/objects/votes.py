"""Instance scores: each patch of a photo votes for the box of the object that it lies on.

The patches of a whole object vote for its box. Those of a part vote for a larger box, and those of
a group for several smaller ones. So the support of a proposal's own patches tells an object from
its parts and from its group, which the ranking's cues often cannot.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file
from scipy.special import expit
from torch import Tensor, nn
from torch.nn import functional

from pse_dask.estimate.graph import Floats
from pse_dask.measure.counts import Doubles
from pse_dask.proposals.iou import box_iou, to_corners
from pse_dask.proposals.types import Proposal

WEIGHTS = Path(__file__).with_name("votes.safetensors")
"""Written by `python -m workflows.objects.train_votes`."""

TOKEN_CHANNELS = 384  # of dinov2-small
_CHANNELS, _BLOCKS = 96, 3
_LEAST_SUPPORT = 0.003  # keeps the logarithm finite


class BoxHead(nn.Module):
    """A class-agnostic detection head in the manner of FCOS (Tian et al., 2019)."""

    calibration: Tensor
    """The weights of `evidence` in the log-odds that a proposal fits an object."""

    def __init__(self) -> None:
        super().__init__()
        self.narrow = nn.Linear(TOKEN_CHANNELS, _CHANNELS)
        self.blocks = nn.Sequential(*(_Block() for _ in range(_BLOCKS)))
        self.output = nn.Sequential(nn.LayerNorm(_CHANNELS), nn.Linear(_CHANNELS, 5))
        self.register_buffer("calibration", torch.zeros(3))

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Vote, given (photos, rows, columns, C) tokens that were `standardised`.

        Returns each patch's confidence as a logit, and the corners of its box in units of patches.
        """
        outputs = self.output(self.blocks(self.narrow(tokens))).flatten(1, 2)
        centres = patch_centres(*tokens.shape[1:3])
        # The distances from the centre to the four sides. A tiny object may lie beside the centre.
        reach = outputs[..., 1:].clamp(max=4).exp() - 0.5
        return outputs[..., 0], torch.cat([centres - reach[..., :2], centres + reach[..., 2:]], -1)

    @torch.inference_mode()
    def support(self, tokens: Floats, masks: Sequence[NDArray[np.bool_]]) -> Doubles:
        """For each mask, its pixels' mean vote for its box: confidence times the cube of the IoU.

        The (rows, columns, C) tokens cover the same area as the (h, w) masks.
        """
        (rows, columns, _), (height, width) = tokens.shape, masks[0].shape
        logits, corners = (batch[0].numpy() for batch in self(standardised(tokens)[None]))
        voted = (corners / np.tile((columns, rows), 2)).clip(0, 1) * np.tile((width, height), 2)
        boxes = to_corners([Proposal.from_mask(mask, 0).box for mask in masks])
        votes = expit(logits) * box_iou(boxes, voted) ** 3
        patches = np.add.outer(
            np.arange(height) * rows // height * columns, np.arange(width) * columns // width
        )
        return np.array([own[patches[mask]].mean() for own, mask in zip(votes, masks, strict=True)])


class _Block(nn.Module):
    """Mix each patch with its eight neighbours, and then mix its channels."""

    def __init__(self) -> None:
        super().__init__()
        self.neighbours = nn.Conv2d(_CHANNELS, _CHANNELS, 3, padding=1, groups=_CHANNELS)
        self.channels = nn.Sequential(
            nn.LayerNorm(_CHANNELS),
            nn.Linear(_CHANNELS, 2 * _CHANNELS),
            nn.GELU(),
            nn.Linear(2 * _CHANNELS, _CHANNELS),
        )

    def forward(self, grid: Tensor) -> Tensor:
        return grid + self.channels(grid + self.neighbours(grid.movedim(3, 1)).movedim(1, 3))


@cache
def trained_head() -> BoxHead:
    """The head trained on PASCAL VOC, COCO and DUTS. It is small, so it runs on the CPU."""
    with torch.device("meta"):  # draws none of the caller's random numbers
        head = BoxHead()
    head.load_state_dict(load_file(WEIGHTS), assign=True)
    return head.float().eval()


def with_instance_scores(
    proposals: Sequence[Proposal], support: Doubles, calibration: NDArray[np.floating]
) -> list[Proposal]:
    scores = expit(evidence(proposals, support) @ calibration).tolist()
    return [replace(p, instance_score=s) for p, s in zip(proposals, scores, strict=True)]


def evidence(proposals: Sequence[Proposal], support: Doubles) -> Doubles:
    """(n, 3): the logarithm of each proposal's support, its score in the ranking, and 1."""
    scores = [proposal.score for proposal in proposals]
    return np.c_[np.log(support + _LEAST_SUPPORT), scores, np.ones(len(scores))]


def standardised(tokens: Floats) -> Tensor:
    return functional.layer_norm(torch.from_numpy(tokens), tokens.shape[-1:])


def patch_centres(rows: int, columns: int) -> Tensor:
    """(rows × columns, 2): x and y, in units of patches."""
    y, x = np.indices((rows, columns), np.float32).reshape(2, -1) + 0.5
    return torch.from_numpy(np.c_[x, y])
