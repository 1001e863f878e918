"""Peak memory of `pse-dask export` for 10,000 rows and for 100,000.

    python workflows/export_memory.py FOLDER [--out s3://bucket/prefix]

The stores, which stay in FOLDER, repeat a few small ready maps, so they take seconds to build.
Each export is the real command with one worker, and for COCO one mask an image. Memory is the peak
resident size: of the client alone, and summed over all the command's processes.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from pse_dask.exports.options import FORMATS
from pse_dask.metrics.scores import measure
from pse_dask.proposals.shard import describe
from pse_dask.settings import Settings
from pse_dask.storage import Storage, absolute
from pse_dask.store.chunks import encode_map
from pse_dask.store.group import Group
from pse_dask.store.layout import Layout
from pse_dask.store.writer import ShardWriter, append_rows

SIDE, TOP, SHARD_SIZE = 64, 3, 1000


def build_store(location: Path, rows: int) -> None:
    """Write a finished store with proposals, whose photos need not exist."""
    group = Group(absolute(location), Storage(), Layout(Settings(map_side=SIDE), SHARD_SIZE))
    (location / ".work").mkdir(parents=True)
    keys = (f"{row // 1000:05}/{row:09}.jpg" for row in range(rows))
    group = append_rows(group, ((key, f"/photos/{key}") for key in keys), ())
    group = group.save(proposals_per_image=TOP)

    y, x = np.ogrid[:SIDE, :SIDE]
    maps = [(255 * np.exp(-(np.hypot(x - 30, y - 24) ** 2) / s)).astype("u1") for s in (99, 400)]
    sizes = dict.fromkeys(("height", "width", "map_height", "map_width"), SIDE)
    results = [(sizes | {"orientation": 1} | measure(m), encode_map(m, SIDE)) for m in maps]
    proposals = [(describe(m, m.shape, TOP), b"") for m in maps]
    for shard in group.layout.shards:
        for table, ready in ((group.layout.results, results), (group.layout.proposals, proposals)):
            with ShardWriter(group, table, shard, retry_failed=False) as writer:
                for row in writer.todo:
                    writer.succeed(row, *ready[row % len(ready)])
                writer.commit()


def peak_megabytes(store: Path, format: str, out: str) -> tuple[float, float]:
    """Export, and return the client's peak and that of all processes together."""
    options = [f"--format={format}", f"--out={out}", "--workers=1"]
    options += ["--top=1"] if format == "coco" else []
    command = [sys.executable, "-m", "pse_dask", "export", str(store), *options]
    job = psutil.Popen(command, stdout=subprocess.DEVNULL)
    client = together = 0
    while job.poll() is None:
        with suppress(psutil.NoSuchProcess):
            sizes = [process.memory_info().rss for process in [job, *job.children(recursive=True)]]
            client, together = max(client, sizes[0]), max(together, sum(sizes))
        time.sleep(0.1)
    if job.returncode:
        raise SystemExit(job.returncode)
    return client / 1e6, together / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", help="where the exports go; default: FOLDER")
    parser.add_argument("--rows", type=int, nargs=2, default=[10_000, 100_000])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    arguments = parser.parse_args()
    stores = {rows: arguments.folder / f"{rows}.zarr" for rows in arguments.rows}
    for rows, store in stores.items():
        if not store.exists():
            build_store(store, rows)
    for format in arguments.formats:
        few, many = (
            peak_megabytes(store, format, f"{arguments.out or arguments.folder}/{format}-{rows}")
            for rows, store in stores.items()
        )
        for name, before, after in zip(("client", "all processes"), few, many, strict=True):
            change = after / before - 1
            print(
                f"{format:<8}{name:<14}{before:4.0f} MB to {after:4.0f} MB  {change:+.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
