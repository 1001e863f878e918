"""From cues to scores: a weighted sum, less a penalty for repeating a better proposal."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

from pse_dask.proposals.objects.cues import Cues
from pse_dask.proposals.objects.pool import Pool
from pse_dask.proposals.regions import overlap

WEIGHTS = Path(__file__).with_name("weights.json")
"""Written by `python -m workflows.objects.fit`."""


@dataclass(frozen=True)
class Ranking:
    """The log-odds that a region is an object: `bias`, plus each cue times its weight."""

    bias: float
    weights: Mapping[str, float]

    def choose(self, pool: Pool, cues: Cues) -> Iterator[tuple[int, float]]:
        """Yield each distinct region of the pool with its score, best first."""
        odds = self.bias + np.sum([w * cues[name] for name, w in self.weights.items()], 0, float)
        padded = np.pad(pool.members, ((0, 0), (0, -pool.members.shape[1] % 64)))
        sets = np.packbits(padded, axis=1).view(np.uint64).T.copy()
        sizes = np.bitwise_count(sets).sum(axis=0, dtype=np.uint16)
        while odds[best := int(odds.argmax())] > -np.inf:
            score = float(expit(odds[best]))
            yield best, score
            boxes = overlap(pool.corners[best, None], pool.corners)[0] ** 2
            shared = np.bitwise_count(sets & sets[:, best, None]).sum(axis=0, dtype=np.uint16)
            nested = (shared / sizes + shared / sizes[best]) / 2
            # The same box again adds little. The likelier this one is an object, the less likely
            # is a similar box, a part of it, or a group that holds it.
            odds -= 4 * boxes**2 + score * (6 * boxes + nested)
            odds[nested == 1] = -np.inf


@cache
def shipped() -> Ranking:
    """The ranking that was fitted on boxes from PASCAL VOC and COCO."""
    return Ranking(**json.loads(WEIGHTS.read_bytes()))
