import numpy as np
from PIL import Image

from workflows import compare_presets


def test_it_scores_all_photos_and_the_cut_off_ones(tmp_path, capsys):
    (tmp_path / "images").mkdir()
    (tmp_path / "masks").mkdir()
    for name, region in ("inside", np.s_[40:80, 60:100]), ("cut", np.s_[40:, 30:130]):
        mask = np.zeros((120, 160), bool)
        mask[region] = True
        photo = np.where(mask[..., None], (200, 50, 40), (60, 130, 70)).astype(np.uint8)
        photo += np.random.default_rng(0).integers(0, 30, photo.shape, np.uint8)
        Image.fromarray(photo).save(tmp_path / "images" / f"{name}.jpg")
        Image.fromarray(mask).save(tmp_path / "masks" / f"{name}.png")

    compare_presets.main([str(tmp_path), "--presets", "fast"])
    table = capsys.readouterr().out.strip().splitlines()[2:]
    rows = {name: cells for name, *cells in (line.strip("| ").split(" | ") for line in table)}
    assert (rows["all"][0], rows["cut off"][0]) == ("2", "1")
    assert 2 * float(rows["all"][-1]) - float(rows["cut off"][-1]) > 0.9  # the IoU of the other
    assert rows["map side 192"] == rows["all"] != rows["map side 64"]
