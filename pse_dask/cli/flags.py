"""Each flag, once. Commands name the ones they take; the defaults are the settings' own."""

import json
from dataclasses import fields
from inspect import Parameter
from typing import Annotated, Any

import typer

from pse_dask.errors import UsageError
from pse_dask.estimate.presets import PRESETS, SOLVERS
from pse_dask.settings import Execution, Planning, Settings

_DEFAULTS = {f.name: f.default for kind in (Settings, Planning, Execution) for f in fields(kind)}


def flag(
    name: str, kind: Any, panel: str, text: str, default: Any = None, **more: Any
) -> Parameter:
    option = typer.Option(f"--{name.replace('_', '-')}", help=text, rich_help_panel=panel, **more)
    default = _DEFAULTS.get(name, default)
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


METHOD = (
    flag("preset", str, "Maps", f"One of {', '.join(PRESETS)}."),
    flag("q", float, "Maps", "Strength of the background prior on the photo's edge."),
    flag("solver", str, "Maps", f"One of {', '.join(SOLVERS)}."),
    flag("model", str | None, "Maps", "For the semantic preset: a model's name or folder."),
)
CONTENT = (
    flag("map_side", int, "Maps", "Larger maps are stored scaled to fit this square."),
    flag("masks", str | None, "Inputs", "Score against the masks in this folder."),
    flag("all_metrics", bool, "Inputs", "Add S-measure, E-measure and weighted F."),
    flag("path_column", str | None, "Inputs", "A manifest's column of paths."),
    flag("key_column", str | None, "Inputs", "A manifest's column of keys."),
    flag("mask_column", str | None, "Inputs", "A manifest's column of mask paths."),
    flag("shard_size", int | None, "Cluster", "Rows in a task. Default: about 1,000 in big jobs."),
)
CLUSTER = (
    flag("workers", int | None, "Cluster", "Local workers. Default: as cores and memory allow."),
    flag("scheduler", str | None, "Cluster", "Use the Dask scheduler at this address."),
    flag("scheduler_file", str | None, "Cluster", "Use the Dask scheduler that wrote this file."),
)
DEVICE = (flag("device", str, "Cluster", "For the semantic preset: cpu, cuda, cuda:1, mps."),)
GUARDS = (
    flag("retry_failed", bool, "Failures", "Compute failed rows again."),
    flag("image_timeout", float, "Failures", "Seconds before an image fails as hung."),
    flag("max_megapixels", float, "Failures", "Refuse images with more pixels."),
    flag("max_megabytes", float, "Failures", "Refuse larger files."),
)
VERDICT = (flag("max_failure_rate", float, "Failures", "Exit 3 if more fail.", 0.05, min=0, max=1),)
JSON = (flag("json", bool, "Options", "Print the summary as one JSON object.", False),)
STORAGE = (flag("storage_option", list[str] | None, "Options", "For fsspec.", metavar="KEY=VALUE"),)
VERBOSE = (flag("verbose", bool, "Options", "Show tracebacks and debugging logs.", False),)

_ALWAYS_TEXT = {"key", "secret", "token", "password", "username", "profile"}


def parse_storage_options(pairs: list[str]) -> dict[str, Any]:
    """Read KEY=VALUE pairs. A value may be JSON, and a key such as `client_kwargs.x` nests."""
    options: dict[str, Any] = {}
    for pair in pairs:
        path, equals, text = pair.partition("=")
        if not (path and equals):
            raise UsageError("--storage-option takes KEY=VALUE")  # unquoted: it may be a secret
        *parents, name = path.split(".")
        level = options
        for parent in parents:
            level = level.setdefault(parent, {})
            if not isinstance(level, dict):
                raise UsageError(f"--storage-option {parent} is given both whole and in parts")
        level[name] = text if name in _ALWAYS_TEXT else _value(text)
    return options


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text
