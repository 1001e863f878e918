"""What a call reports when it ends."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from pse_dask.store.census import Census, Failure, group_failures
from pse_dask.store.group import Group
from pse_dask.store.layout import Status

_COUNTS = ("total", "done", "failed", "pending", "computed")
_REASONS_SHOWN = 5


@dataclass(frozen=True)
class Summary:
    """Row counts, and the scores once they exist. Read as `summary.max_f` or `summary["max_f"]`."""

    total: int
    done: int
    failed: int
    pending: int
    computed: int
    scores: Mapping[str, Any] = field(default_factory=dict)
    failures: Sequence[Failure] = ()

    @classmethod
    def of(cls, group: Group, census: Census, computed: int = 0) -> Self:
        aggregate = {} if census.total(Status.PENDING) else group.layout.aggregate or {}
        return cls(
            total=census.total(),
            done=census.total(Status.DONE),
            failed=census.total(Status.FAILED),
            pending=census.total(Status.PENDING),
            computed=computed,
            scores={name: value for name, value in aggregate.items() if name not in _COUNTS},
            failures=tuple(group_failures(group, census)[:_REASONS_SHOWN]),
        )

    def as_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        counts = {name: getattr(self, name) for name in _COUNTS}
        return {**counts, **self.scores, "failures": [asdict(f) for f in self.failures]}

    def __getitem__(self, name: str) -> Any:
        return self.as_dict()[name]

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["scores"][name]
        except KeyError:
            raise AttributeError(f"this summary has no {name!r}") from None
