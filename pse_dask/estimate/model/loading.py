"""Get the model onto its device, once for each process, or say in one line why not."""

import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from pse_dask.errors import PseDaskError

if TYPE_CHECKING:
    from pse_dask.estimate.model.dinov2 import Dinov2

_lock = threading.Lock()


def load_model(model: str | os.PathLike[str], device: str) -> "Dinov2":
    """Return a DINOv2, given its name on the Hugging Face hub or a folder with its files."""
    with _lock:  # threads that start together share one copy
        return _load(os.fspath(model), device)


@lru_cache(maxsize=2)
def _load(model: str, device: str) -> "Dinov2":
    with _explained("the model needs its extra: install pse-dask[semantic]"):
        for package in ("torch", "safetensors", "huggingface_hub"):
            import_module(package)
    import torch
    from safetensors.torch import load_file

    from pse_dask.estimate.model.dinov2 import Dinov2

    with _explained(f"cannot use the device {device!r}"):
        torch.zeros(1, device=device).cpu()
    with _explained(f"cannot load the model {model!r}"):
        config = json.loads(_find(model, "config.json").read_bytes())
        if config.get("model_type") != "dinov2" or config.get("use_swiglu_ffn"):
            raise ValueError("it is not a small, base or large DINOv2 without registers")
        weights = load_file(_find(model, "model.safetensors"))
        return Dinov2(config, {name: w.to(device, torch.float32) for name, w in weights.items()})


def _find(model: str, file: str) -> Path:
    """Look in the folder, else in the hub's cache on this machine, and only then on the hub."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if os.path.isdir(model):
        return Path(model, file)
    if os.path.isabs(model) or model.startswith((".", "~")) or os.path.exists(model):
        raise FileNotFoundError("there is no such folder")
    cached = try_to_load_from_cache(model, file)
    return Path(cached if isinstance(cached, str) else hf_hub_download(model, file))


@contextmanager
def _explained(trouble: str) -> Iterator[None]:
    """These libraries raise errors of many kinds and many lines. None is a photo's fault."""
    try:
        yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise PseDaskError(f"{trouble} ({cause})") from error
