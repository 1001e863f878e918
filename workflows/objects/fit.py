"""Fit the ranking of `propose --all-objects` to annotated boxes, and write its weights.

Each data set is a folder with images/ and instances.json. The shipped weights come from
voc07-trainval and coco-train.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.sparse import block_diag, csr_array
from scipy.special import expit, logit

from pse_dask.proposals.objects.search import WEIGHTS, Ranking, Survey
from workflows.objects.score import TOP, DataSet, Photo

_DECAY = 3.0  # on the squared weights of standardised cues
_FOCUS = 0.1  # 0 is plain likelihood; more gives up sooner on an object that ranks low
_FIRST_BOX = 8.0  # how many objects it is worth that a photo's first box hits one
_CALIBRATED = 10  # proposals of each photo
_UNANNOTATED = 1.2  # the odds of an object, over those of one of the 20 or 80 annotated kinds


@dataclass(frozen=True)
class Example:
    survey: Survey
    overlaps: np.ndarray
    """(regions, objects), of their boxes."""
    weight: float
    """Such that each data set counts alike."""


def study(photo: Photo, weight: float) -> Example:
    found = photo.survey()
    scale = np.divide(photo.shape, found.labels.shape)[::-1]
    starts, ends = np.split(found.candidates.corners, 2, axis=1)
    origin = np.array([found.frame.left, found.frame.top])
    boxes = np.c_[(starts + origin) * scale, (ends - starts) * scale]
    return Example(found, photo.overlaps(boxes), weight)


def fit(examples: Sequence[Example]) -> Ranking:
    """First the weights that put objects first, then the scale that makes scores chances."""
    names = list(examples[0].survey.cues)
    cues = np.concatenate([np.column_stack(list(e.survey.cues.values())) for e in examples])
    mean, deviation = cues.mean(axis=0, dtype=float), cues.std(axis=0, dtype=float) + 1e-9
    weights = _order(examples, (cues - mean) / deviation) / deviation
    firsts = np.cumsum([0] + [len(example.overlaps) for example in examples[:-1]])
    bias = -np.maximum.reduceat(cues @ weights, firsts).mean()  # even odds for a usual best region
    for _ in range(3):  # the scores decide what is suppressed, so the two settle together
        slope, shift = _calibrate(examples, Ranking(bias, dict(zip(names, weights, strict=True))))
        weights, bias = slope * weights, slope * bias + shift
    rounded = dict(zip(names, weights.round(4).tolist(), strict=True))
    return Ranking(round(float(bias + np.log(_UNANNOTATED)), 4), rounded)


def _order(examples: Sequence[Example], cues: np.ndarray) -> np.ndarray:
    """Make each target likely to win a draw against the misses of its photo and of a mean photo.

    A region is drawn in proportion to exp(weights · cues). A logistic fit to every region would
    spend its weights on the hundreds that never come first, and reward an object's every copy.
    """
    photo = np.repeat(np.arange(len(examples)), [len(example.overlaps) for example in examples])
    is_miss = np.concatenate([(example.overlaps < 0.5).all(axis=1) for example in examples])
    shares = np.array([example.weight for example in examples], float)
    shares /= shares.mean()
    own = [_targets(example.overlaps) for example in examples]
    targets = block_diag([csr_array(merits) for merits, _ in own], format="csr")
    home = np.repeat(np.arange(len(examples)), [len(merits) for merits, _ in own])
    stakes = shares[home] * np.concatenate([stakes for _, stakes in own])
    # Cues are correlated, and the search is far quicker along axes that are not.
    axes = np.linalg.cholesky(np.linalg.inv(np.cov(cues.T) + 0.02 * np.eye(cues.shape[1])))

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        weights = axes @ position
        odds = np.exp(np.clip(cues @ weights, -60, 60))
        right, misses = targets @ odds, np.bincount(photo, odds * is_miss)
        wrong = misses[home] + np.mean(shares * misses)
        chance = right / (right + wrong)
        gains = stakes * chance**_FOCUS

        pull = gains * (1 - chance)
        push = np.bincount(home, pull / wrong, len(examples))
        slopes = (push + shares * push.mean())[photo] * is_miss - (pull / right) @ targets
        gradient = (slopes * odds) @ cues + 2 * _DECAY * weights
        return _DECAY * weights @ weights - gains.sum() / _FOCUS, gradient @ axes

    return axes @ minimize(loss, np.zeros(len(axes)), jac=True, method="L-BFGS-B").x


def _targets(overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How well each region serves each target, and their stakes: "any object", then each one."""
    best = overlaps.max(axis=1, initial=0.5, keepdims=True)
    merits = (overlaps == best) * np.minimum((best - 0.45) / 0.35, 1) ** 2  # tight boxes first
    merits = np.c_[merits.sum(axis=1), merits].T
    stakes = np.r_[_FIRST_BOX, np.ones(overlaps.shape[1])]
    reachable = merits.any(axis=1)
    return merits[reachable], stakes[reachable]


def _calibrate(examples: Sequence[Example], ranking: Ranking) -> np.ndarray:
    """Platt's slope and shift, from log-odds to "is the first to hit an object"."""
    rows = []
    for example in examples:
        chosen = ranking.choose(example.survey.candidates, example.survey.cues)
        missing = np.ones(example.overlaps.shape[1], bool)
        for region, score in islice(chosen, _CALIBRATED):
            hits = example.overlaps[region] >= 0.5
            rows.append((logit(score), (hits & missing).any(), example.weight))
            missing &= ~hits
    odds, new, shares = np.transpose(rows)
    return logistic_regression(np.c_[odds.clip(-30, 30), np.ones(len(odds))], new, shares, (1, 0))


def logistic_regression(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, start: ArrayLike
) -> np.ndarray:
    """The coefficients of (n, k) inputs with the least weighted cross-entropy."""

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        odds = inputs @ line
        errors = weights * (expit(odds) - targets)
        return weights @ (np.logaddexp(0, odds) - targets * odds), errors @ inputs

    return minimize(loss, start, jac=True).x


def cross_validate(studied: dict[DataSet, list[Example]], folds: int) -> None:
    """Score each photo by a ranking that was fitted without it."""
    rankings = [
        fit([e for own in studied.values() for n, e in enumerate(own) if n % folds != fold])
        for fold in range(folds)
    ]
    for data, own in studied.items():
        pairs = enumerate(zip(own, data.photos, strict=True))
        data.report(e.survey.best(TOP, rankings[n % folds], p.shape) for n, (e, p) in pairs)


def main() -> None:
    parser = argparse.ArgumentParser("python -m workflows.objects.fit", description=__doc__)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=WEIGHTS, help="default: the package's own")
    parser.add_argument("--photos", type=int, default=250, help="at most so many of each set")
    parser.add_argument("--folds", type=int, default=0, help="also cross-validate, in so many")
    arguments = parser.parse_args()
    studied = {
        data: [study(photo, 1 / len(data.photos)) for photo in data.photos]
        for data in (DataSet(folder, arguments.photos) for folder in arguments.data)
    }
    ranking = fit([example for own in studied.values() for example in own])
    arguments.out.write_text(json.dumps(asdict(ranking), indent=2) + "\n")
    if arguments.folds > 1:
        cross_validate(studied, arguments.folds)


if __name__ == "__main__":
    main()
