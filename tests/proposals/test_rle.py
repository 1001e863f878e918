import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from pycocotools import mask as coco_mask

from pse_dask.proposals.rle import compress, decode, encode, run_lengths


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2)), st.integers(0, 90), st.integers(0, 90))
@example(np.ones((2, 3), bool), 0, 0)
@example(np.zeros((2, 3), bool), 0, 0)
@example(np.eye(3, dtype=bool), 2000, 3000)
def test_equals_pycocotools_on_the_enlarged_mask(mask, taller, wider):
    shape = mask.shape[0] + taller, mask.shape[1] + wider
    nearest = [
        (2 * np.arange(n) + 1) * old // (2 * n) for old, n in zip(mask.shape, shape, strict=True)
    ]
    enlarged = np.asfortranarray(mask[np.ix_(*nearest)], np.uint8)
    runs = run_lengths(mask, shape)
    assert compress(runs).encode() == coco_mask.encode(enlarged)["counts"]
    assert runs[1::2].sum() == enlarged.sum()


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.0005, 0.5, 1]))
def test_decoding_undoes_encoding(seed, density):
    random = np.random.default_rng(seed)
    mask = random.random(random.integers(1, 200, 2)) < density
    np.testing.assert_array_equal(decode(encode(mask), mask.shape), mask)
