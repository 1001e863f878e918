from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from pse_dask.proposals.boxes import propose
from pse_dask.proposals.instances import choose_instances
from pse_dask.proposals.types import Proposal


def rectangle(left, top, width, height, score):
    mask = np.zeros((41, 63), bool)
    mask[top : top + height, left : left + width] = True
    return Proposal.from_mask(mask, score)


def random_proposals(random, count):
    boxes = random.integers([0, 0, 1, 1], [55, 35, 30, 20], (count, 4))
    scores = np.sort(random.random(count) ** 2)[::-1].tolist()
    return [rectangle(*box, score) for box, score in zip(boxes, scores, strict=True)]


def are_apart(proposals):
    masks = [proposal.mask() for proposal in proposals]
    return all((a & b).sum() < 0.2 * min(a.sum(), b.sum()) for a, b in combinations(masks, 2))


def test_a_group_gives_way_to_its_members_if_they_are_worth_more():
    flock = [rectangle(0, 0, 60, 20, 0.6), *(rectangle(x, 0, 15, 20, 0.4) for x in (0, 20, 40))]
    assert choose_instances(flock) == {1: flock[1], 2: flock[2], 3: flock[3]}
    assert choose_instances(flock, 0.35) == choose_instances(flock, 0.6) == {0: flock[0]}
    assert choose_instances(flock, 0.7) == choose_instances([]) == {}


@pytest.mark.parametrize("seed", range(5))
def test_no_other_set_is_worth_more(seed):
    proposals = random_proposals(np.random.default_rng(seed), 8)
    sets = (some for size in range(9) for some in combinations(proposals, size))
    best = max(filter(are_apart, sets), key=lambda some: sum(p.score - 0.1 for p in some))
    assert tuple(choose_instances(proposals, 0.1).values()) == best


@pytest.mark.parametrize("seed", range(5))
def test_instance_scores_decide_however_low_a_proposal_ranks(seed):
    random = np.random.default_rng(seed)
    scores = [*(0.9 * random.random(99)).tolist(), 1.0]
    proposals = [
        replace(proposal, instance_score=score)
        for proposal, score in zip(random_proposals(random, 100), scores, strict=True)
    ]
    assert list(choose_instances(proposals, 0.95)) == [99]
    chosen = choose_instances(proposals, 0)
    assert len(chosen) > 2
    assert list(chosen) == sorted(chosen, key=scores.__getitem__, reverse=True)
    assert are_apart(chosen.values())
    for rank, instance in chosen.items():
        assert instance == replace(proposals[rank], score=scores[rank])


def test_proposals_cut_from_a_map_give_one_instance_for_each_object():
    y, x = np.indices((100, 160))
    hills = [np.exp(-((np.hypot(y - 55, x - centre) / 24) ** 4)) for centre in (45, 115)]
    proposals = propose((255 * np.maximum(*hills)).astype(np.uint8), 50)
    chosen = choose_instances(proposals)
    assert len(proposals) > 4
    assert sorted(instance.seed[0] > 80 for instance in chosen.values()) == [False, True]
    assert all(instance == proposals[rank] for rank, instance in chosen.items())
