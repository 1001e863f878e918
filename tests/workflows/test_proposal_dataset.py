import os
import signal
import subprocess
import sys
import tarfile
from importlib.util import find_spec

import pytest
from pycocotools.coco import COCO

import pse_dask
from tests.support.commands import wait_until
from workflows.proposal_dataset import build


@pytest.mark.skipif(not find_spec("torch"), reason="needs the extra: install pse-dask[semantic]")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:pycocotools")
@pytest.mark.slow
def test_tar_shards_on_s3_become_the_same_data_set_after_a_kill(photos, client, s3, tmp_path):
    (tmp_path / "shards").mkdir()
    for shard in range(2):
        with tarfile.open(tmp_path / "shards" / f"{shard}.tar", "w") as tar:
            for file in sorted(photos.images.iterdir())[shard:6:2]:
                tar.add(file, file.name)
    shards, options = s3.upload(tmp_path / "shards", "shards"), {"storage_options": s3.options}

    summary = build([f"{shards}/*.tar"], f"{s3.url}/set", client, **options)
    s3.client.download_file(s3.bucket, "set/instances.json", tmp_path / "instances.json")
    coco = COCO(tmp_path / "instances.json")
    assert (summary.done, summary.exported) == (6, len(coco.imgs))
    assert len(coco.imgs) >= 3
    assert all(
        a["score"] >= 0.5 and coco.annToMask(a).sum() == a["area"] for a in coco.anns.values()
    )

    killed = tmp_path / "killed"
    pse_dask.run(shards, killed / "maps.zarr", client=client, shard_size=1, **options)
    command = [sys.executable, "-m", "pse_dask", "propose", killed / "maps.zarr", "--all-objects"]
    with subprocess.Popen([*command, "--workers", "1"], start_new_session=True) as job:
        wait_until(lambda: any(killed.glob("maps.zarr/proposals/status/c/*")))
        os.killpg(job.pid, signal.SIGKILL)
    assert len(list(killed.glob("maps.zarr/proposals/status/c/*"))) < 6
    build([shards], str(killed), client, **options)
    assert (killed / "instances.json").read_bytes() == (tmp_path / "instances.json").read_bytes()
