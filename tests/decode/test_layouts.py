"""PNGs and TIFFs that hold an ordinary picture in an unusual way."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from pse_dask.decode.masks import decode_map
from pse_dask.decode.photos import decode_photo
from pse_dask.errors import ImageError
from tests.support import samples
from tests.support.samples import GREY, PNG, RGB, VISIBLE, chunk, deepen, encode, tiff

ALPHA = VISIBLE * np.uint8(255)
SOFT = np.full_like(GREY, 200)
FIVE = np.dstack([RGB, GREY[::-1], 0 * GREY])
ADAM7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2)]
ADAM7 += [(1, 0, 2, 1)]


def decode(data):
    return decode_photo(data, min_pixels=None, max_pixels=10**6).pixels.astype(int)


def premultiplied(rgb, alpha):
    return np.dstack([np.round(rgb * (alpha[..., None] / 255)).astype(np.uint8), alpha])


@pytest.mark.parametrize("kind", [b"tEXt", b"zTXt", b"iCCP", b"pHYs", b"gAMA", b"eXIf", b"prVt"])
@pytest.mark.parametrize("place", [33, -12], ids=["before", "after"])
def test_a_damaged_ancillary_chunk_costs_no_pixel(kind, place):
    damaged = chunk(kind, b"name\0\0damage")[:-4] + b"oops"
    assert np.array_equal(decode(PNG[:place] + damaged + PNG[place:]), RGB)


def test_a_flipped_bit_fails_or_changes_nothing():
    failed = 0
    for place in range(8, len(PNG)):
        try:
            pixels = decode(PNG[:place] + bytes([PNG[place] ^ 1]) + PNG[place + 1 :])
        except ImageError:
            failed += 1
        else:
            assert np.array_equal(pixels, RGB), place
    assert 0.8 * len(PNG) < failed < len(PNG) - 20


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_small_palette(bits):
    indices = GREY % 2**bits
    palette = RGB[0, : 2**bits]
    data = encode(samples.paletted(indices, palette), bits=bits)
    assert np.array_equal(decode(data), palette[indices])


@pytest.mark.parametrize("compressed", [False, True])
def test_orientation_in_imagemagicks_text_chunk(compressed):
    info, exif = PngImagePlugin.PngInfo(), samples.exif(6)
    info.add_text("Raw profile type exif", f"\nexif\n{len(exif)}\n{exif.hex()}\n", zip=compressed)
    assert np.array_equal(decode(encode(np.rot90(RGB), pnginfo=info)), RGB)


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize("alpha", [None, ALPHA, SOFT], ids=["rgb", "holes", "soft"])
def test_an_ios_png(alpha, interlaced, caplog):
    stored = RGB[..., ::-1] if alpha is None else premultiplied(RGB[..., ::-1], alpha)
    passes = (
        [stored[y::down, x::across] for y, x, down, across in ADAM7] if interlaced else [stored]
    )
    stream = zlib.compress(b"".join(b"\0" + r.tobytes() for p in passes for r in p), wbits=-15)
    header = struct.pack(">IIBBBBB", 64, 48, 8, 2 if alpha is None else 6, 0, 0, interlaced)
    parts = [
        (b"CgBI", b"P\0 \2"),
        (b"IHDR", header),
        (b"IDAT", stream[:99]),
        (b"IDAT", stream[99:]),
    ]
    data = PNG[:8] + b"".join(chunk(*part) for part in parts) + PNG[-12:]
    twin = PNG if alpha is None else encode(np.dstack([RGB, alpha]))
    assert np.abs(decode(data) - decode(twin)).max() <= 1
    assert not caplog.records
    with pytest.raises(ImageError, match=r"^truncated image"):
        decode(data[:-100])


@pytest.mark.parametrize("compression", ["lzw", "zlib", "zstd", "lzma", "packbits"])
@pytest.mark.parametrize("layout", [{}, {"tile": (16, 32), "bigtiff": True, "byteorder": ">"}])
def test_compressed_deep_tiffs(compression, layout):
    options = {"compression": compression, "predictor": compression != "packbits", **layout}
    assert np.array_equal(decode(tiff(RGB / np.float32(255), photometric="rgb", **options)), RGB)
    both = deepen(np.dstack([GREY, ALPHA]), 16)
    data = tiff(both, extrasamples=["unassalpha"], **options)
    assert np.array_equal(decode(data)[..., 0], np.where(VISIBLE, GREY, 255))
    with pytest.raises(ImageError, match=r"^truncated image"):
        decode(data[:-20])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("count", [3, 4, 5])
def test_the_first_three_bands_are_rgb(count, dtype):
    bands = FIVE[..., :count].astype(dtype)
    extras = {"extrasamples": ["unspecified"] * (count - 3)}
    for data in [
        tiff(bands, photometric="minisblack", planarconfig="contig"),
        tiff(np.moveaxis(bands, 2, 0), photometric="minisblack", planarconfig="separate"),
        tiff(bands, photometric="rgb", planarconfig="contig", **extras),
        tiff(bands, photometric="minisblack"),  # a page for each row
    ]:
        assert np.array_equal(decode(data), RGB)


def test_of_two_bands_the_first_is_grey():
    data = tiff(FIVE[..., :2], photometric="minisblack", planarconfig="contig")
    assert np.array_equal(decode_map(data, max_pixels=10**6), GREY)


def test_premultiplied_alpha():
    data = tiff(premultiplied(RGB, SOFT), extrasamples=["assocalpha"])
    assert np.abs(decode(data) - decode(encode(np.dstack([RGB, SOFT])))).max() <= 1


@pytest.mark.parametrize("bigtiff", [False, True])
@pytest.mark.parametrize("photometric", ["rgb", "separated"])
@pytest.mark.parametrize(
    ("steps", "nested"),
    [((4, 1), False), ((4, 2, 1), False), ((1, 2, 4), False), ((4, 1), True), ((1, 2), True)],
)
def test_the_full_picture_is_found_among_reduced_ones(steps, nested, photometric, bigtiff):
    full = RGB if photometric == "rgb" else np.asarray(Image.fromarray(RGB).convert("CMYK"))
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, bigtiff=bigtiff) as writer:
        for step in steps:
            below = 1 if nested and step == steps[0] else None
            options = {"subfiletype": int(step > 1), "subifds": below}
            writer.write(full[::step, ::step], photometric=photometric, **options)
    assert np.array_equal(decode(buffer.getvalue()), RGB)


@pytest.mark.parametrize("turn", samples.STORED)
@pytest.mark.parametrize("mode", ["P", "1", "CMYK", "YCbCr", "RGB"])
def test_every_kind_of_tiff_is_turned_once(mode, turn):
    image = Image.fromarray(samples.STORED[turn](RGB)).convert(mode)
    data = encode(image, "TIFF", compression="tiff_lzw", exif=samples.exif(turn))
    stored = samples.STORED[turn](decode(data))
    assert np.abs(stored - np.asarray(image.convert("RGB"))).max() <= 2
