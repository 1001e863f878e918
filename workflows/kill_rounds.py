"""Kill jobs at seeded random moments, resume them, and compare with an undisturbed run.

Each round picks a phase, a victim and a moment: the instant a randomly chosen object of the
store is written, which is when a kill can do the most harm.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pse_dask.samples import composite
from tests.support.commands import processes_of, start, summary_of, wait_until
from tests.support.stores import assert_same_results, open_with_zarr

SHARD_SIZE = 4
VICTIMS = ("worker", "client", "everything")
# A phase is a step of the job, and the arrays whose writing marks its moments.
PHASES = {
    "planning": (0, ("key", "uri", "mask_uri")),
    "computing": (0, ("saliency", "error", "mse", "true_positives", "status")),
    "appending": (1, ("key", "uri", "saliency", "height", "status")),
    "retrying": (2, ("saliency", "error", "false_positives", "status")),
    "reducing": (2, ("aggregate",)),
}
_PHOTOS = {"first": range(38), "more": range(38, 58)}


@dataclass(frozen=True)
class Job:
    """Three commands on one store: a first run, an append, and a retry of the refused photos."""

    folder: Path

    @classmethod
    def prepare(cls, folder: Path) -> "Job":
        """Write the photos, and keep the undisturbed store as it is after each step."""
        (folder / "masks").mkdir()
        for name, numbers in _PHOTOS.items():
            (folder / name).mkdir()
            for number in numbers:
                photo, mask = composite(number)
                size = (200, 150) if number % 3 else (400, 300)
                photo.resize(size).save(folder / name / f"{number:03}.jpg")
                mask.resize(size).save(folder / "masks" / f"{number:03}.png")
        job = cls(folder)
        for step in range(3):
            summary_of(*job.command(step, job.store_before(step, job.undisturbed(step))))
        return job

    def undisturbed(self, step: int) -> Path:
        return self.folder / f"undisturbed-{step}.zarr"

    def store_before(self, step: int, store: Path) -> Path:
        shutil.rmtree(store, ignore_errors=True)
        return shutil.copytree(self.undisturbed(step - 1), store) if step else store

    def command(self, step: int, store: Path) -> list[object]:
        inputs = [self.folder / name for name in list(_PHOTOS)[: step + 1]]
        guards = ["--retry-failed"] if step == 2 else ["--max-megapixels", 0.1]
        return [
            *("run", *inputs, "--masks", self.folder / "masks", "--out", store, *guards),
            *("--shard-size", SHARD_SIZE, "--map-side", 200, "--workers", 2),
            *("--max-failure-rate", 1),
        ]


@dataclass(frozen=True)
class Round:
    trigger: Path
    killed: bool  # False if the victim had ended by itself
    unfinished: int  # rows that were still to be computed at that moment


def play(job: Job, seed: int, phase: str, victim: str) -> Round:
    """Play one round. Raises AssertionError if anything was lost."""
    dice = random.Random(seed)
    step, arrays = PHASES[phase]
    store = job.store_before(step, job.folder / "disturbed.zarr")
    trigger = dice.choice(_written_by(job, step, arrays))
    stamp = _stamp(store / trigger)

    running = start(*job.command(step, store), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while _stamp(store / trigger) == stamp and running.poll() is None:
        time.sleep(0.0005)
    time.sleep(dice.uniform(0, 0.003))
    total = len(_status(job.undisturbed(step)))
    _signal(running, signal.SIGSTOP)  # so that what is counted is what the kill meets
    left = total - int((~_unfinished(store, step)).sum())
    played = Round(trigger, _kill(running, victim, dice), left)
    _signal(running, signal.SIGCONT)
    code = running.wait()
    assert victim != "worker" or code == 0, "a job must outlive a worker"
    wait_until(lambda: not processes_of(running), seconds=30)

    unfinished = _unfinished(store, step)
    last_planned = len(unfinished) // SHARD_SIZE if len(unfinished) < total else None
    finished = {
        path: _stamp(path)
        for path in store.glob("saliency/c/*/0/0")
        if (shard := int(path.parts[-3])) != last_planned
        and not unfinished[shard * SHARD_SIZE :][:SHARD_SIZE].any()
    }
    resumed = summary_of(*job.command(step, store))
    assert resumed["computed"] == unfinished.sum() + total - len(unfinished)
    assert finished == {path: _stamp(path) for path in finished}, "a finished shard was rewritten"
    assert_same_results(store, job.undisturbed(step))
    assert not (store / ".work").exists()
    return played


def _written_by(job: Job, step: int, arrays: tuple[str, ...]) -> list[Path]:
    after = job.undisturbed(step)
    paths = (p.relative_to(after) for name in arrays for p in (after / name).rglob("*"))
    return sorted(
        path
        for path in paths
        if "c" in path.parts
        and (after / path).is_file()
        and (_content(after / path) != _content(job.undisturbed(step - 1) / path))
    )


def _kill(running: "subprocess.Popen[str]", victim: str, dice: random.Random) -> bool:
    processes = processes_of(running)
    if victim == "worker":
        workers = [process for process in processes if "spawn_main" in str(process.cmdline())]
        processes = dice.sample(workers, min(1, len(workers)))
    elif victim == "client":
        processes = [process for process in processes if process.pid == running.pid]
    for process in processes:
        process.kill()
    return bool(processes)


def _signal(running: "subprocess.Popen[str]", number: int) -> None:
    with suppress(ProcessLookupError):  # it may have just ended by itself
        os.killpg(running.pid, number)


def _unfinished(store: Path, step: int) -> np.ndarray:
    status = _status(store)
    return status != 1 if step == 2 else status == 0


def _status(store: Path) -> np.ndarray:
    return open_with_zarr(store)["status"][:]


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        return (info := path.stat()).st_ino, info.st_mtime_ns
    return None


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    rounds = parser.parse_args().rounds
    # Planning has no workers to kill.
    cases = [(p, v) for v in VICTIMS for p in PHASES if (p, v) != ("planning", "worker")]
    with tempfile.TemporaryDirectory() as folder:
        job = Job.prepare(Path(folder))
        for seed in range(rounds):
            case = cases[seed % len(cases)]
            print(seed, *case, play(job, seed, *case), flush=True)
    print(f"{rounds} rounds: every store equals the undisturbed one")


if __name__ == "__main__":
    main()
