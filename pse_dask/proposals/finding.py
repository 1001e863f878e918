"""One photo in, all its objects out."""

import os

from numpy.typing import ArrayLike

from pse_dask.estimate.arrays import as_rgb
from pse_dask.estimate.presets import DEFAULT_MODEL
from pse_dask.proposals.found import FoundObject, box_of
from pse_dask.proposals.objects.search import search


def find_objects(
    image: ArrayLike,
    top: int = 100,
    *,
    model: str | os.PathLike[str] | None = None,
    device: str = "cpu",
    shape: tuple[int, int] | None = None,
) -> list[FoundObject]:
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
    list of FoundObject
        Best first. A score estimates the chance that its proposal is an object of its own.
    """
    if not isinstance(top, int) or top < 1:
        raise ValueError(f"top must be a whole number above 0; got {top!r}")
    rgb = as_rgb(image)
    shape = shape or (rgb.shape[0], rgb.shape[1])
    if shape[0] < rgb.shape[0] or shape[1] < rgb.shape[1]:
        raise ValueError(f"shape must be at least the image's, {rgb.shape[:2]}; got {shape}")
    found = search(rgb, top, model=os.fspath(model or DEFAULT_MODEL), device=device)
    return [
        FoundObject(box_of(mask, shape), score, shape, mask.copy)
        for mask, score in zip(found.masks, found.scores.tolist(), strict=True)
    ]
