"""What a store holds, and where. docs/store.md describes it for readers."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, Self, TypedDict

import numpy as np

from pse_dask.estimate.presets import DEFAULT_MODEL
from pse_dask.records import Status as Status
from pse_dask.store.settings import Settings

FORMAT = "pse-dask"
FORMAT_VERSION = 3
# A shard costs 15 writes however few rows it has, and a worker that dies loses one shard's work.
TARGET_SHARD_ROWS = 1000
NO_ID = -1
THRESHOLDS = 256
CURVES = ("precision", "recall", "false_positive_rate")
_FILLS: dict[str, str | float] = {"str": "", "float64": np.nan, "int64": -1}


@dataclass(frozen=True)
class Column:
    """An array with one row for each image, and one chunk for each shard."""

    dtype: str
    dimensions: Mapping[str, int] = field(default_factory=dict)

    @property
    def fill(self) -> str | float:
        return _FILLS.get(self.dtype, 0)

    def blank(self, rows: int) -> np.ndarray:
        dtype = object if self.dtype == "str" else self.dtype
        return np.full((rows, *self.dimensions.values()), self.fill, dtype)


_TEXT, _FLAG, _COUNT, _FIGURE = map(Column, ("str", "uint8", "uint32", "float64"))
_OPTIONAL_INTEGER = Column("int64")
_CURVE = Column("uint32", {"threshold": THRESHOLDS})

_PLANNED = {"key": _TEXT, "uri": _TEXT}
_PLANNED_WITH_MASKS = {"mask_uri": _TEXT, "mask_error": _TEXT}
# An id that is text, negative or too large for `image_id` is kept as JSON.
_PLANNED_WITH_IDS = {"image_id": _OPTIONAL_INTEGER, "image_id_json": _TEXT}
_RESULTS = {
    "error": _TEXT,
    "stamp": _TEXT,
    "checksum": _OPTIONAL_INTEGER,
    **dict.fromkeys(("height", "width", "map_height", "map_width"), _COUNT),
    "orientation": _FLAG,
    **dict.fromkeys(("mean_saliency", "salient_area", "confidence"), _FIGURE),
}
_SCORES = {
    **dict.fromkeys(("mse", "mae", "auc", "max_f"), _FIGURE),
    **dict.fromkeys(("true_positives", "false_positives"), _CURVE),
    "resized": _FLAG,
    "mask_stamp": _TEXT,
    "ambiguous_mask": _FLAG,
    "mask_error": _TEXT,
}
_STRUCTURE_SCORES = dict.fromkeys(("s_measure", "max_e_measure", "weighted_f"), _FIGURE)


@dataclass(frozen=True)
class ColumnSet:
    """The columns that one pass fills. Its `status` column says which rows are complete."""

    prefix: str
    columns: Mapping[str, Column]

    @property
    def status(self) -> str:
        return f"{self.prefix}status"


class RecallCurve(TypedDict):
    """The share of annotated objects that the first 1, 2, 3... boxes find, at two overlaps."""

    iou_50: list[float]
    iou_70: list[float]


@dataclass(frozen=True)
class Layout:
    """A store's description of itself: the attributes of its root."""

    settings: Settings
    shard_size: int
    rows: int = 0
    # The local folders of the photos. If one is missing, a job stops instead of failing its rows.
    roots: tuple[str, ...] = ()
    mask_folders: tuple[str, ...] = ()
    runs: tuple[Mapping[str, str], ...] = ()
    # The reduce step's scalars. None until it has run, and again once rows change.
    aggregate: Mapping[str, Any] | None = None
    proposals_per_image: int | None = None
    all_objects: bool = False  # the proposals were found in the photos, not cut from the maps
    proposal_model: str | None = None  # the model that found them; format 2 did not record it
    recall: RecallCurve | None = None
    has_image_ids: bool = False
    respect_robots: bool = False  # every job on the store skips web photos that opt out
    fixed_shard_size: bool = False  # the user chose it, so it stays when the store grows
    # These two belong to `rows.reshard`, which explains them.
    chunk_separator: Literal["/", "."] = "/"
    resharding: bool = False

    @property
    def shards(self) -> range:
        return range(-(-self.rows // self.shard_size))

    def rows_of(self, shard: int) -> range:
        return range(shard * self.shard_size, min((shard + 1) * self.shard_size, self.rows))

    @property
    def may_reshard(self) -> bool:
        """Whether a job that adds rows may give the store larger shards."""
        return not self.fixed_shard_size and self.shard_size < TARGET_SHARD_ROWS

    @property
    def input_folders(self) -> tuple[str, ...]:
        return self.roots + self.mask_folders

    @property
    def planned(self) -> dict[str, Column]:
        """The columns that planning fills."""
        ids = _PLANNED_WITH_IDS if self.has_image_ids else {}
        return _PLANNED | (_PLANNED_WITH_MASKS if self.settings.has_masks else {}) | ids

    @property
    def results(self) -> ColumnSet:
        scores = _SCORES if self.settings.has_masks else {}
        structure_scores = _STRUCTURE_SCORES if self.settings.all_metrics else {}
        return ColumnSet("", _RESULTS | scores | structure_scores)

    @property
    def proposals(self) -> ColumnSet:
        ranks = {"rank": self.proposals_per_image or 0}
        columns = {
            "error": _TEXT,
            "count": _COUNT,
            "box": Column("uint32", ranks | {"xywh": 4}),
            "score": Column("float64", ranks),
        }
        if self.all_objects:
            columns |= {
                "instance_score": Column("float64", ranks),
                "mask": Column("str", ranks),
                "mask_shape": Column("uint32", {"hw": 2}),
            }
        else:
            columns |= {
                "level": Column("uint8", ranks),
                "seed": Column("uint32", ranks | {"xy": 2}),
            }
        if self.settings.has_masks:
            columns |= {"objects": _COUNT, "found": Column("uint32", {"iou": 2, "within": 3})}
        return ColumnSet("proposals/", {f"proposals/{n}": c for n, c in columns.items()})

    @property
    def proposal_flags(self) -> str:
        """The flags of `propose` that ask for the proposals that the store has."""
        flags = ["--all-objects"] if self.all_objects else []
        if self.proposal_model not in (None, DEFAULT_MODEL):
            flags.append(f"--model {self.proposal_model}")
        return " ".join([*flags, f"--top {self.proposals_per_image}"])

    @cached_property
    def columns(self) -> dict[str, Column]:
        """Every array along `image` except the maps, by its path in the group."""
        columns = self.planned
        columns |= {self.results.status: _FLAG, **self.results.columns}
        if self.proposals_per_image:
            columns |= {self.proposals.status: _FLAG, **self.proposals.columns}
        return columns

    def to_attributes(self) -> dict[str, Any]:
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Self:
        """An attribute that an earlier format lacks takes its default."""
        stored = {f.name: attributes[f.name] for f in fields(cls) if f.name in attributes}
        lists = {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
        values: dict[str, Any] = stored | lists | {"settings": Settings(**stored["settings"])}
        return cls(**values)
