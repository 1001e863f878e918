"""What a user would otherwise run."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from skimage.color import rgb2lab
from skimage.segmentation import slic

Method = Callable[[np.ndarray], np.ndarray]


def plain_pse(image: np.ndarray) -> np.ndarray:
    """The paper's graph and solve, written the obvious way with scikit-image and SciPy."""
    lab = rgb2lab(image).reshape(-1, 3) / 100
    fused = np.zeros(image.shape[:2])
    for count in (300, 600, 1200):
        labels = slic(image, count, compactness=20, start_label=0)
        flat, n = labels.ravel(), labels.max() + 1
        colours = np.stack([np.bincount(flat, c) for c in lab.T], 1) / np.bincount(flat)[:, None]
        pairs = (
            np.r_[labels[1:].ravel(), labels[:, 1:].ravel()],
            np.r_[labels[:-1].ravel(), labels[:, :-1].ravel()],
        )
        touching = sparse.csr_matrix((np.ones(len(pairs[0])), pairs), (n, n))
        hops = dijkstra(touching, directed=False, unweighted=True, limit=16)
        rings = np.digitize(hops, [1, 2, 3, 5, 9, 17])
        near = (rings > 0) & (rings < 6)
        ring_sizes = np.stack([(rings == ring).sum(1) for ring in range(7)], 1)
        crowd = np.take_along_axis(ring_sizes, rings, 1) * near.sum(1)
        distances = ((colours[:, None] - colours) ** 2).sum(-1)
        weights = near / ((1e-5 + distances) * crowd.astype(float) ** 2)
        degrees = weights.sum(1)
        on_edge = np.isin(np.arange(n), np.r_[labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])
        p = np.linalg.solve(np.diag(degrees + 0.1 * degrees.max() * on_edge) - weights, np.ones(n))
        fused += _stretch(p)[labels]
    return _as_map(fused)


def opencv_methods() -> dict[str, Method]:
    """OpenCV's two static methods, or none if it is not installed."""
    try:
        import cv2
    except ImportError:
        print("(OpenCV is left out: install the extra `benchmark`)")
        return {}
    cv2.setNumThreads(1)

    def method(detector: "cv2.saliency.StaticSaliency") -> Method:
        return lambda image: _as_map(
            detector.computeSaliency(cv2.cvtColor(image, cv2.COLOR_RGB2BGR))[1]
        )

    return {
        "OpenCV spectral residual": method(cv2.saliency.StaticSaliencySpectralResidual_create()),
        "OpenCV fine-grained": method(cv2.saliency.StaticSaliencyFineGrained_create()),
    }


def _stretch(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1)


def _as_map(values: np.ndarray) -> np.ndarray:
    return np.rint(255 * _stretch(values)).astype(np.uint8)
