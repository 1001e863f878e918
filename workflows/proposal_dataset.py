"""From tar shards of photos to a filtered COCO data set of object proposals.

    python -m workflows.proposal_dataset 's3://photos/shards/*.tar' s3://datasets/objects

OUT gets the store, maps.zarr, and the data set, instances.json. Running it again resumes, takes
in new shards and applies new filters, and computes nothing twice. It needs the extra `semantic`.
"""

import argparse
import json
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from distributed import Client

import pse_dask


def build(
    shards: Sequence[str],
    out: str,
    client: Client | None = None,
    *,
    top: int = 100,
    min_confidence: float | None = None,
    min_score: float = 0.5,
    storage_options: dict[str, Any] | None = None,
) -> pse_dask.Summary:
    """Run, find every object and export. Return the export's summary."""
    store, instances = (f"{out.rstrip('/')}/{name}" for name in ("maps.zarr", "instances.json"))
    shared: dict[str, Any] = {"client": client, "storage_options": storage_options}
    pse_dask.run(shards, store, **shared)
    pse_dask.propose(store, top, all_objects=True, **shared)
    return pse_dask.export(
        store, instances, "coco", min_confidence=min_confidence, min_score=min_score, **shared
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("shards", nargs="+", help="tar files or globs of them, local or on S3")
    parser.add_argument("out", help="a folder, local or on S3")
    parser.add_argument("--top", type=int, help="most proposals an image")
    parser.add_argument("--min-confidence", type=float, help="drop images below this")
    parser.add_argument("--min-score", type=float, help="drop proposals below this")
    parser.add_argument("--scheduler", help="a Dask scheduler's address; default: local workers")
    arguments = vars(parser.parse_args())
    with ExitStack() as stack:
        address = arguments.pop("scheduler", None)
        client = stack.enter_context(Client(address)) if address else None
        try:
            print(json.dumps(build(client=client, **arguments).as_dict()))
        except pse_dask.PseDaskError as error:
            parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
