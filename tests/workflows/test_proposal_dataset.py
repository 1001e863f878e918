import tarfile

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

import pse_dask
from workflows.proposal_dataset import build


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pycocotools")
def test_tar_shards_on_s3_become_a_filtered_coco_data_set(photos, client, s3, tmp_path):
    noise = np.random.default_rng(0).integers(100, 140, (300, 400, 3), np.uint8)
    Image.fromarray(noise).save(tmp_path / "nothing.jpg")
    files = [*sorted(photos.images.iterdir())[:5], tmp_path / "nothing.jpg"]
    (tmp_path / "shards").mkdir()
    for shard in range(2):
        with tarfile.open(tmp_path / "shards" / f"{shard}.tar", "w") as tar:
            for file in files[shard::2]:
                tar.add(file, file.name)
    shards = s3.upload(tmp_path / "shards", "shards")

    summary = build([f"{shards}/*.tar"], f"{s3.url}/set", client, storage_options=s3.options)

    s3.client.download_file(s3.bucket, "set/instances.json", tmp_path / "instances.json")
    coco = COCO(tmp_path / "instances.json")
    assert (summary.done, summary.exported) == (6, len(coco.imgs))
    keys = set(pse_dask.open_store(f"{s3.url}/set/maps.zarr", s3.options))
    assert len(coco.imgs) >= 3
    for image in coco.imgs.values():
        assert image["file_name"] in keys and "nothing" not in image["file_name"]
        assert image["confidence"] >= 0.5
        annotations = coco.imgToAnns[image["id"]]
        assert 1 <= len(annotations) <= 3
        assert all(a["score"] >= 0.1 and coco.annToMask(a).sum() == a["area"] for a in annotations)
