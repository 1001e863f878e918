import os
from unicodedata import normalize

import pytest

from pse_dask.errors import PseDaskError
from tests.containers.packing import read
from tests.listing.test_catalog import paired, touch
from tests.support.samples import tar, write

STEMS = ["1", "10", "cat", "cat_1", "x/é"]


@pytest.mark.parametrize("suffix", ["_mask", ".mask", "-gt", "_1stHO", "Mask", " (mask)", ".jpg"])
@pytest.mark.parametrize("folder", ["in", "gt"])
def test_masks_with_a_shared_suffix_pair_and_get_no_rows(tmp_path, catalogue, suffix, folder):
    touch(tmp_path / "in", *(f"{stem}.jpg" for stem in [*STEMS, "catfish"]))
    masks = touch(tmp_path / folder, *(f"{stem}{suffix}.png" for stem in [*STEMS, "orphan"]))
    expected = {f"{stem}.jpg": os.path.basename(f"{stem}{suffix}.png") for stem in STEMS}
    rows = catalogue(tmp_path / "in", masks=masks, exclude=[masks])
    assert paired(rows) == expected | {"catfish.jpg": ""}
    assert catalogue(tmp_path / "in", masks=masks, exclude=[masks], known=rows) == []


def test_a_suffix_in_one_format_in_an_archive_and_below_a_top_folder(tmp_path, catalogue):
    members = {"0.png": b"0", "0.mask.png": b"m0", "1.mask.png": b"m1", "1.png": b"1"}
    archive = write(tmp_path, {"0.tar": tar(members)}) / "0.tar"
    rows = catalogue(archive, masks=archive)
    assert (read(rows), read(rows, column=2)) == ([b"0", b"1"], [b"m0", b"m1"])

    top = touch(tmp_path / "top", "images/a.jpg", "images/b.jpg", "gt/a_0.png")
    rows = catalogue(top, masks=top / "gt", exclude=[top / "gt"])
    assert paired(rows) == {"images/a.jpg": "a_0.png", "images/b.jpg": ""}


def test_two_suffixes_are_left_to_the_user(tmp_path, catalogue):
    touch(tmp_path, "a.jpg", "b.jpg", "gt/a_mask.png", "gt/b_mask.png", "gt/a_edge.png")
    with pytest.raises(PseDaskError, match=r"end in _mask and in _edge; .*\*_mask"):
        catalogue(tmp_path / "*.jpg", masks=tmp_path / "gt")
    rows = catalogue(tmp_path / "*.jpg", masks=tmp_path / "gt/*_mask.*")
    assert paired(rows) == {"a.jpg": "a_mask.png", "b.jpg": "b_mask.png"}


def test_a_longer_name_is_not_a_suffix(tmp_path, catalogue):
    touch(tmp_path, "1.jpg", "10.jpg", "cat.jpg", "cat_1.jpg", "gt/11.png", "gt/catfish.png")
    for masks in ("*.jpg", "gt"):
        with pytest.raises(PseDaskError, match="no mask pairs"):
            catalogue(tmp_path / "*.jpg", masks=tmp_path / masks)


@pytest.mark.parametrize(("one", "other"), [("NFC", "NFD"), ("NFD", "NFC")])
@pytest.mark.parametrize("suffix", ["", "_gt"])
def test_accents_pair_however_they_are_spelled(tmp_path, catalogue, one, other, suffix):
    photo, mask = normalize(one, "été/한글.jpg"), normalize(other, f"été/한글{suffix}.png")
    touch(tmp_path, f"in/{photo}", f"gt/{mask}")
    [row] = catalogue(tmp_path / "in", masks=tmp_path / "gt")
    assert (row[0], row[2]) == (photo, f"{tmp_path}/gt/{mask}")


def test_of_two_spellings_the_photos_own_wins(tmp_path, catalogue):
    stems = ["caf\u00e9", "cafe\u0301"]
    touch(tmp_path, *(f"{stem}{extension}" for stem in stems for extension in (".jpg", ".png")))
    assert paired(catalogue(tmp_path, masks=tmp_path)) == {f"{s}.jpg": f"{s}.png" for s in stems}
