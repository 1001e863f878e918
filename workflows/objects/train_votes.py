"""Train the head whose votes give the instance scores, and write its weights.

Each data set is a folder with images/ and instances.json. The shipped weights come from
voc07-trainval and coco-train, with `--salient duts-tr-small`.
"""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from scipy.special import expit
from torch import Tensor
from torch.nn import functional

from pse_dask.proposals.objects.search import fitted_ranking
from pse_dask.proposals.objects.votes import WEIGHTS, BoxHead, evidence, with_instance_scores
from pse_dask.proposals.types import Proposal
from workflows.objects.fit import logistic_regression
from workflows.objects.score import TOP, DataSet, Photo, compact
from workflows.objects.views import View, annotated_views, salient_views

log = logging.getLogger(__name__)

_FOLDS = 3
_BATCH_SIZE = 8
_RATE, _DECAY, _DROPOUT = 3e-3, 0.1, 0.2
# At 0.5, each half of an object would score so well that the two together would replace it.
_FITTING_IOU = 0.6
_SALIENT_VIEWS = 0.5  # for each view of one annotated data set


def train(views: Sequence[View], steps: int) -> BoxHead:
    torch.manual_seed(0)
    random, head = np.random.default_rng(0), BoxHead()
    head.output[-1].bias.data = torch.tensor([-2, 0.7, 0.7, 0.7, 0.7])  # unsure, and a small box
    groups = [
        {"params": [p for p in head.parameters() if p.ndim > 1], "weight_decay": _DECAY},
        {"params": [p for p in head.parameters() if p.ndim == 1], "weight_decay": 0},
    ]
    optimiser = torch.optim.AdamW(groups, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _RATE, total_steps=steps, pct_start=0.1, cycle_momentum=False
    )
    by_shape: dict[torch.Size, list[View]] = {}
    for view in views:
        by_shape.setdefault(view.tokens.shape, []).append(view)
    for first in random.integers(len(views), size=steps):
        alike = by_shape[views[first].tokens.shape]
        batch = [alike[i] for i in random.integers(len(alike), size=_BATCH_SIZE)]
        optimiser.zero_grad()
        _loss(head, View(*map(torch.stack, zip(*batch, strict=True)))).backward()
        torch.nn.utils.clip_grad_norm_(head.parameters(), 1)
        optimiser.step()
        schedule.step()
    return head.eval()


def _loss(head: BoxHead, batch: View) -> Tensor:
    """A patch should give its object's box, and be as confident as it is central and right."""
    tokens = functional.dropout2d(batch.tokens.float().movedim(3, 1), _DROPOUT).movedim(1, 3)
    logits, corners = head(tokens)
    iou, generalised_iou = _ious(corners, batch.corners)
    confidence = iou.detach() * batch.centrality.sqrt()
    doubt = functional.binary_cross_entropy_with_logits(logits, confidence, reduction="none")
    return (batch.weights * (1 - generalised_iou) + (0.12 + 0.8 * batch.weights) * doubt).mean()


def _ious(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The IoU, and the generalised IoU (Rezatofighi et al., 2019), which also falls with a gap."""

    def area(starts: Tensor, ends: Tensor) -> Tensor:
        return (ends - starts).clamp_min(0).prod(-1)

    lower, upper = torch.minimum(a, b), torch.maximum(a, b)
    shared, hull = area(upper[..., :2], lower[..., 2:]), area(lower[..., :2], upper[..., 2:])
    union = area(*a.chunk(2, -1)) + area(*b.chunk(2, -1)) - shared
    return shared / union, shared / union - (hull - union) / hull


def calibrate(inputs: np.ndarray, overlaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Logistic regression to "fits an object". The target is graded, to learn from near misses."""
    targets = expit((overlaps - _FITTING_IOU) / 0.05)
    return logistic_regression(inputs, targets, weights, np.zeros(inputs.shape[1]))


def cross_validate(
    views: dict[DataSet, list[list[View]]], others: list[View], steps: int
) -> Tensor:
    """Score each photo by a head that was trained without it. Print that, and calibrate by it."""
    heads = []
    for fold in range(_FOLDS):
        log.info("training without fold %d of %d", fold + 1, _FOLDS)
        seen = [own for data in views.values() for n, own in enumerate(data) if n % _FOLDS != fold]
        heads.append(train([view for own in seen for view in own] + others, steps))
    found = {
        data: [_propose(photo, heads[n % _FOLDS]) for n, photo in enumerate(data.photos)]
        for data in views
    }
    rows = [
        (
            evidence(proposals, support),
            photo.overlaps([p.box for p in proposals]).max(axis=1, initial=0),
            np.full(len(proposals), len(data.photos) ** -0.5),  # a small set counts more
        )
        for data in found
        for photo, (proposals, support) in zip(data.photos, found[data], strict=True)
    ]
    line = calibrate(*map(np.concatenate, zip(*rows, strict=True)))
    for data, own in found.items():
        data.report_instances(
            with_instance_scores(proposals, support, line) for proposals, support in own
        )
    return torch.from_numpy(line)


def _propose(photo: Photo, head: BoxHead) -> tuple[list[Proposal], np.ndarray]:
    """A photo's proposals, and the support of the votes for each."""
    survey = photo.survey()
    proposals = survey.best(TOP, fitted_ranking(), photo.shape)
    support = head.support(survey.tokens, survey.masks_in_frame(proposals))
    return list(map(compact, proposals)), support


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m workflows.objects.train_votes", description=__doc__)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--salient", help="Parquet files of more photos, with a column `mask`")
    parser.add_argument("--out", type=Path, default=WEIGHTS, help="default: the package's own")
    parser.add_argument("--views", type=int, default=4000, help="of each data set")
    parser.add_argument("--steps", type=int, default=4000)
    options = parser.parse_args(arguments)

    log.info("describing the views")
    random = np.random.default_rng(0)
    views = {
        data: [
            annotated_views(photo, -(-options.views // len(data.photos)), random)
            for photo in data.photos
        ]
        for data in map(DataSet, options.data)
    }
    count = round(_SALIENT_VIEWS * options.views)
    others = salient_views(options.salient, count, random) if options.salient else []

    calibration = cross_validate(views, others, options.steps)
    log.info("training on all photos")
    everything = [view for data in views.values() for own in data for view in own] + others
    head = train(everything, options.steps)
    head.calibration = calibration
    options.out.write_bytes(save({name: w.half() for name, w in head.state_dict().items()}))


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    main()
