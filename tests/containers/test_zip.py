import random
import struct
import tracemalloc
import zipfile

import pytest

from pse_dask.errors import PseDaskError
from tests.containers.packing import read, zipped
from tests.support.samples import JPEG, tar, write

PHOTOS = {f"set/{number}.jpg": JPEG + bytes([number]) for number in (3, 1, 2)}
DATA = list(PHOTOS.values())


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_members_are_read_in_place_and_in_order(tmp_path, catalogue, method):
    long = "猫" * 300 + ".PNG"
    others = {"set/": b"", "3.json": b"{}", "__MACOSX/set/._3.jpg": b"junk", "README": b"words"}
    members = PHOTOS | others | {long: b"long", "a\\b.img": JPEG, "empty.jpg": b""}
    rows = catalogue(write(tmp_path, {"0.zip": zipped(members, method)}) / "0.zip")
    assert [row[0] for row in rows] == [*PHOTOS, long, "a/b.img", "empty.jpg"]
    assert read(rows) == [*DATA, b"long", JPEG, b""]


def test_zip64_a_stub_in_front_and_names_in_an_old_code_page(tmp_path, catalogue, monkeypatch):
    plain = zipped(PHOTOS)
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 10)
    wide = zipped(PHOTOS)
    assert b"PK\6\6" in wide
    for data in (wide, b"#!/bin/sh\n" + plain, b"#!/bin/sh\n" + wide):
        assert read(catalogue(write(tmp_path, {"0.zip": data}))) == DATA
    write(tmp_path, {"0.zip": plain.replace(b"set/", b"s\x82t/")})
    assert catalogue(tmp_path / "0.zip")[0][0] == "sét/3.jpg"


def test_a_zip_url_is_a_folder_a_pattern_or_a_file(place, catalogue):
    archive = place({"0.zip": zipped(PHOTOS | {"settings/4.jpg": b"4"})}) + "/0.zip"
    for path, expected in {
        "": [*PHOTOS, "settings/4.jpg"],
        "set/": ["3.jpg", "1.jpg", "2.jpg"],
        "set/[12].jpg": ["1.jpg", "2.jpg"],
        "**/4.jpg": ["settings/4.jpg"],
        "set/1.jpg": ["1.jpg"],
    }.items():
        rows = catalogue(f"zip://{path}::{archive}")
        assert [row[0] for row in rows] == expected
    assert read(rows) == [PHOTOS["set/1.jpg"]]
    for url, message in {
        f"zip://nothing::{archive}": "no images in",
        f"zip://set::{archive}.zip": "does not exist",
        "zip://set": "names its archive last",
    }.items():
        with pytest.raises(PseDaskError, match=message):
            catalogue(url)


def test_a_manifest_may_point_into_a_zip(tmp_path, catalogue):
    lines = f"zip://set/1.jpg::{tmp_path}/set.zip\n2.jpg\n9.jpg\n"
    write(tmp_path, {"set.zip": zipped(PHOTOS), "m.txt": lines.encode()})
    rows = catalogue(tmp_path / "m.txt", root=tmp_path / "set.zip")
    assert read(rows) == [*DATA[1:], "not found"]


def test_masks_pair_whatever_folders_the_archives_wrap_them_in(tmp_path, catalogue):
    masks = {f"truth/{number}.png": b"mask %d" % number for number in (1, 2, 3)}
    both = {f"DUTS/{name}": data for name, data in (PHOTOS | masks).items()}
    shards = {f"shards/{name[4]}.tar": tar({name[4:]: data}) for name, data in PHOTOS.items()}
    archives = {"a/images.zip": zipped(PHOTOS), "a/gt.zip": zipped(masks), "both.zip": zipped(both)}
    write(tmp_path, archives | shards | PHOTOS | masks)
    for photos, where in [
        ("{}/a/images.zip", "{}/a/gt.zip"),
        ("{}/a/images.zip", "{}/truth"),
        ("{}/set", "{}/a/gt.zip"),
        ("{}/a", "{}/a/gt.zip"),
        ("{}/shards", "{}/truth"),
        ("{}/both.zip", "zip://DUTS/truth::{}/both.zip"),
        ("zip://DUTS/set::{}/both.zip", "zip://DUTS/truth::{}/both.zip"),
    ]:
        where = where.format(tmp_path)
        rows = catalogue(photos.format(tmp_path), masks=where, exclude=[where])
        assert len(rows) == 3
        assert read(rows, column=2) == [b"mask %d" % photo[-1] for photo in read(rows)]


def test_a_member_that_inflates_too_far_fails_alone_and_unread(tmp_path, catalogue):
    size = 2 * 10**7
    honest = zipped({"a.jpg": b"a", "bomb.jpg": bytes(size), "c.jpg": b"c"})
    lying = honest.replace(struct.pack("<L", size), struct.pack("<L", 1000))
    for data in (honest, lying):
        rows = catalogue(write(tmp_path, {"0.zip": data}))
        tracemalloc.start()
        assert read(rows) == [b"a", "too large", b"c"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < size / 10


def test_what_cannot_be_read_fails_as_a_row_with_its_cause(tmp_path, catalogue):
    with zipfile.ZipFile(tmp_path / "0.zip", "w") as archive:
        archive.writestr("lzma.jpg", JPEG, zipfile.ZIP_LZMA)
        for name in ("secret.jpg", "link.jpg", "good.jpg"):
            archive.writestr(name, JPEG)
        archive.getinfo("secret.jpg").flag_bits |= 1
        archive.getinfo("link.jpg").external_attr = 0o120777 << 16
    faults = ["unsupported archive", "unsupported archive", "link in an archive"]
    assert read(catalogue(tmp_path)) == [*faults, JPEG]


def test_a_cut_zip_is_an_error_alone_and_a_failing_row_among_others(tmp_path, catalogue, caplog):
    write(tmp_path, {"0.zip": zipped(PHOTOS)[:-30], "1.zip": zipped(PHOTOS)})
    with pytest.raises(PseDaskError, match=r"0\.zip: damaged archive: it is cut short"):
        catalogue(tmp_path / "0.zip")
    assert read(catalogue(tmp_path)) == ["damaged archive", *DATA]
    assert "0.zip is one failed row" in caplog.text


def test_no_damage_gives_wrong_bytes_or_a_crash(tmp_path, catalogue):
    small = {name: name.encode() * 9 for name in PHOTOS}
    whole, dice = zipped(small), random.Random(0)
    for _ in range(150):
        data = bytearray(whole)
        data[dice.randrange(len(data))] ^= dice.randrange(1, 256)
        write(tmp_path, {"0.zip": data, "1.jpg": b""})
        for found in read(catalogue(tmp_path)):
            assert isinstance(found, str) or found in (b"", *small.values())


def test_a_zip_rewritten_after_planning_is_not_misread(tmp_path, catalogue):
    rows = catalogue(write(tmp_path, {"0.zip": zipped(PHOTOS)}))
    write(tmp_path, {"0.zip": zipped({"new.jpg": b"new"} | PHOTOS)})
    assert set(read(rows)) <= {"archive changed", "damaged archive"}


@pytest.mark.parametrize("folder", ["", "0/"])
def test_a_zip_beside_what_was_unpacked_from_it_is_passed_over(tmp_path, keys, caplog, folder):
    write(tmp_path, {"0.zip": zipped(PHOTOS)} | {folder + name: JPEG for name in PHOTOS})
    assert keys(tmp_path) == sorted(folder + name for name in PHOTOS)
    assert "0.zip, which is unpacked beside it" in caplog.text
    assert keys(tmp_path / "*.zip") == [f"0.zip/{name}" for name in PHOTOS]


def test_a_zip_on_s3_takes_a_few_large_reads(s3, catalogue, counting):
    photos = {f"{number:04}.jpg": number.to_bytes(2) * 20_000 for number in range(300)}
    s3.client.put_object(Bucket=s3.bucket, Key="0.zip", Body=zipped(photos, zipfile.ZIP_STORED))
    rows = catalogue(f"{s3.url}/0.zip", storage=counting)
    assert sum(len(span) for _, span in counting.reads) < 100_000
    counting.reads.clear()
    assert read(rows, counting) == list(photos.values())
    assert len(counting.reads) == 2
