"""Odd files, each with what it should read as. The unit tests and the real command share them."""

import functools
import io
import struct
import tarfile
import zlib
from typing import NamedTuple

import numpy as np
import pillow_heif
import tifffile
from PIL import ExifTags, Image

HEIGHT, WIDTH = 48, 64
_y, _x = np.mgrid[:HEIGHT, :WIDTH]
OBJECT = (_y - 20) ** 2 + (_x - 26) ** 2 < 12**2  # off centre, so that every flip shows
RGB = np.dstack([60 + 2 * _x, 90 + 2 * _y, 250 - _x - _y]).astype(np.uint8)
RGB[OBJECT] = 240, 120, 90
GREY = RGB[..., 0]
VISIBLE = _x < 52

# How each EXIF orientation stores an upright picture.
STORED = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: lambda a: a.swapaxes(0, 1),
    6: np.rot90,
    7: lambda a: np.rot90(a, 2).swapaxes(0, 1),
    8: lambda a: np.rot90(a, -1),
}


class Sample(NamedTuple):
    data: bytes
    twin: np.ndarray
    lossy: bool = False
    orientation: int = 1


def encode(image, format="PNG", **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def exif(orientation):
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    return tags.tobytes()


def tiff(array, **options):
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, array, **options)
    return buffer.getvalue()


def heic(array, **options):
    buffer = io.BytesIO()
    pillow_heif.from_pillow(Image.fromarray(array)).save(buffer, quality=90, **options)
    return buffer.getvalue()


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + zlib.crc32(kind + body).to_bytes(4)


def raw_png(width, height, bits, colour_type, compressed):
    header = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, 0)
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", compressed) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + chunks


def deep_png(samples):
    """Pillow cannot write 16-bit PNGs with several channels."""
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)
    return raw_png(WIDTH, HEIGHT, 16, {2: 4, 3: 2, 4: 6}[samples.shape[2]], zlib.compress(rows))


def bomb():
    """A valid black PNG of 30,000 × 30,000 pixels."""
    return raw_png(30_000, 30_000, 1, 0, zlib.compress(bytes(3751 * 30_000), 1))


def deepen(array, bits):
    return np.round(array * ((2**bits - 1) / 255)).astype(np.uint16)


def paletted(indices, palette):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(np.ravel(palette).tolist())
    return image


def ycck(rgb):
    """Pillow writes no YCCK, so hand it the transformed planes and relabel the Adobe marker."""
    planes = np.asarray(Image.fromarray(255 - rgb).convert("YCbCr"))
    cmyk = 255 - np.dstack([planes, np.full(rgb.shape[:2], 255, np.uint8)])
    data = bytearray(encode(Image.frombytes("CMYK", (WIDTH, HEIGHT), cmyk.tobytes()), "JPEG"))
    data[data.index(b"Adobe") + 11] = 2
    return bytes(data)


def tar(members, format=tarfile.PAX_FORMAT):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=format) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size, info.mtime = len(data), 1.7e9 + 0.5  # a fraction, as WebDataset writes
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def write(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


PNG = encode(RGB)
JPEG = encode(RGB, "JPEG", quality=95)


@functools.cache
def photos():
    image = Image.fromarray(RGB)
    grey = np.dstack([GREY] * 3)
    few = image.quantize(200)
    few_rgb = np.asarray(few.convert("RGB"))
    holed = paletted(np.where(VISIBLE, few, 255), [*few.getpalette()[:600], *[9] * 168])
    alpha = VISIBLE * np.uint8(255)
    maker = Image.Exif()
    maker[ExifTags.Base.Make] = "maker"
    planes = {"photometric": "rgb", "planarconfig": "separate"}

    def frames():
        return {"save_all": True, "append_images": [Image.fromarray(255 - RGB)]}

    def on_white(array):
        return np.where(VISIBLE[..., None], array, 255).astype(np.uint8)

    lossy = {
        "baseline.jpg": JPEG,
        "progressive.jpg": encode(RGB, "JPEG", quality=95, progressive=True),
        "cmyk.jpg": encode(image.convert("CMYK"), "JPEG", quality=95),
        "ycck.jpg": ycck(RGB),
        "phone.jpg": encode(RGB, "MPO", quality=95, **frames()),
        "motion.jpg": JPEG + b"\0\0\0\x18ftypmp42" + bytes(range(256)),
        "bad-exif.jpg": encode(RGB, "JPEG", quality=95, exif=exif(6)[:10] + b"\xff" * 20),
        "orientation-9.jpg": encode(RGB, "JPEG", quality=95, exif=exif(9)),
        "lossy.webp": encode(RGB, "WEBP", quality=95),
        "photo.avif": encode(RGB, "AVIF", quality=95, speed=10, max_threads=1),
        "bad-exif.avif": encode(RGB, "AVIF", quality=95, speed=10, exif=maker.tobytes()).replace(
            b"MM\0*", b"oops"
        ),
        "photo.heic": heic(RGB),
    }
    exact = {
        "clean.png": PNG,
        "png-named.jpg": PNG,
        "bad-exif.png": encode(RGB, exif=b"Exif\0\0nonsense"),
        "big-profile.png": encode(RGB, icc_profile=bytes(3_000_000)),
        "animated.png": encode(RGB, **frames()),
        "lossless.webp": encode(RGB, "WEBP", lossless=True),
        "animated.webp": encode(RGB, "WEBP", lossless=True, **frames()),
        "bad-exif.webp": encode(RGB, "WEBP", lossless=True, exif=b"nonsense"),
        "photo.bmp": encode(RGB, "BMP"),
        "pages.tif": encode(RGB, "TIFF", compression="tiff_lzw", **frames()),
        "cmyk.tif": encode(image.convert("CMYK"), "TIFF"),
        "float.tif": tiff(RGB.astype(np.float32) / 255, photometric="rgb"),
        "float-255.tif": tiff(RGB.astype(np.float64), photometric="rgb"),
        "16-bit-planes.tif": tiff(np.moveaxis(deepen(RGB, 16), 2, 0), **planes),
    }
    greys = {
        "grey.png": encode(GREY),
        "grey-float.tif": tiff(GREY.astype(np.float32) / 255),
        "grey-float-zip.tif": tiff(GREY.astype(np.float32), compression="zlib", byteorder=">"),
        "grey-signed-zip.tif": tiff(GREY.astype(np.int16), compression="zlib", byteorder=">"),
        "grey-32-bit.tif": tiff(GREY.astype(np.uint32) << 24),
        "white-is-zero.tif": tiff(65535 - deepen(GREY, 16), photometric="miniswhite"),
    }
    holes = {
        "alpha.png": (encode(np.dstack([RGB, alpha])), RGB),
        "alpha.webp": (encode(np.dstack([RGB, alpha]), "WEBP", lossless=True), RGB),
        "grey-alpha.png": (encode(np.dstack([GREY, alpha])), grey),
        "palette-alpha.png": (encode(holed, transparency=255), few_rgb),
        "palette-alpha.gif": (encode(holed, "GIF", transparency=255), few_rgb),
        "colour-key.png": (encode(RGB * VISIBLE[..., None], transparency=(0, 0, 0)), RGB),
        "grey-key-16.png": (encode(deepen(GREY, 16) * VISIBLE, transparency=0), grey),
    }
    for bits in (12, 16):
        deep, deep_grey, deep_alpha = deepen(RGB, bits), deepen(GREY, bits), deepen(alpha, 16)
        exact[f"{bits}-bit.png"] = deep_png(deep)
        exact[f"{bits}-bit.tif"] = tiff(deep, photometric="rgb")
        exact[f"{bits}-bit-zip.tif"] = tiff(deep, compression="zlib", byteorder=">")
        greys[f"grey-{bits}-bit.png"] = encode(deep_grey)
        greys[f"grey-{bits}-bit.tif"] = tiff(deep_grey, byteorder=">")
        holes[f"alpha-{bits}-bit.png"] = deep_png(np.dstack([deep, deep_alpha])), RGB
        holes[f"grey-alpha-{bits}-bit.png"] = deep_png(np.dstack([deep_grey, deep_alpha])), grey

    samples = {name: Sample(data, RGB, lossy=True) for name, data in lossy.items()}
    samples |= {name: Sample(data, RGB) for name, data in exact.items()}
    samples |= {name: Sample(data, grey) for name, data in greys.items()}
    samples |= {name: Sample(data, on_white(twin)) for name, (data, twin) in holes.items()}
    samples["grey.jpg"] = Sample(encode(GREY, "JPEG", quality=95), grey, lossy=True)
    samples["1-bit.png"] = Sample(encode(OBJECT), np.dstack([OBJECT * np.uint8(255)] * 3))
    samples["animated.gif"] = Sample(encode(few, "GIF", **frames()), few_rgb)
    for turn, store in STORED.items():
        samples[f"turned-{turn}.png"] = Sample(
            encode(store(RGB), exif=exif(turn)), RGB, False, turn
        )
    stored, tags = STORED[6](RGB), exif(6)
    for name, data, is_lossy in [
        ("turned.jpg", encode(stored, "JPEG", quality=95, exif=tags), True),
        ("turned.avif", encode(stored, "AVIF", quality=95, speed=10, exif=tags), True),
        ("turned.heic", heic(stored, exif=tags), True),
        ("turned.webp", encode(stored, "WEBP", lossless=True, exif=tags), False),
        ("turned.tif", encode(stored, "TIFF", exif=tags), False),
        ("turned-12-bit.tif", tiff(deepen(stored, 12), extratags=[(274, "H", 1, 6)]), False),
        (
            "turned-float.tif",
            tiff(stored / 255, photometric="rgb", extratags=[(274, "H", 1, 6)]),
            False,
        ),
    ]:
        samples[name] = Sample(data, RGB, is_lossy, 6)
    return samples


@functools.cache
def broken():
    """Name to (bytes, how the reason starts)."""
    cut = JPEG[: len(JPEG) * 3 // 4]
    return {
        "empty.jpg": (b"", "empty file"),
        "cut.jpg": (cut, "truncated image"),
        "cut-header.jpg": (JPEG[:100], "truncated image"),
        "cut-and-closed.jpg": (cut + b"\xff\xd9", "truncated image"),
        "cut-and-padded.jpg": (cut + bytes(5000), "truncated image"),
        "cut.png": (PNG[: len(PNG) // 2], "truncated image"),
        "cut.webp": (encode(RGB, "WEBP")[:100], "corrupt image"),
        "cut.tif": (b"II*\0\0\1\0\0", "corrupt image"),
        "404.jpg": (b"\n<!DOCTYPE html><html><body>Not Found", "not an image: an HTML page"),
        "denied.jpg": (b'<?xml version="1.0"?><Error/>', "not an image: XML"),
        "lfs.jpg": (b"version https://git-lfs.github.com/spec/v1", "not an image: a Git LFS"),
        "drawing.png": (b'<?xml version="1.0"?><svg/>', "unsupported format: SVG"),
        "postscript.jpg": (encode(RGB, "EPS"), "not an image"),
        "bomb.png": (bomb(), "too many pixels"),
    }


@functools.cache
def masks():
    """Name to the bytes of a mask of OBJECT."""
    white = OBJECT * np.uint8(255)
    black = np.zeros_like(white)
    soft = np.where(OBJECT, 129 + _x, 128 - _x).astype(np.uint8)
    return {
        "0-255.png": encode(white),
        "0-1.png": encode(OBJECT.astype(np.uint8)),
        "1-bit.png": encode(OBJECT),
        "16-bit.png": encode(deepen(white, 16)),
        "16-bit-0-1.png": encode(OBJECT.astype(np.uint16)),
        "float.tif": tiff(OBJECT.astype(np.float32)),
        "rgb.png": encode(np.dstack([white] * 3)),
        "rgb-0-1.png": encode(np.dstack([white // 255] * 3)),
        "red.png": encode(np.dstack([white, black, black])),
        "dark-red.png": encode(np.dstack([white // 2, black, black])),
        "opaque.png": encode(np.dstack([white, white, white, black + 255])),
        "transparent-edge.png": encode(np.dstack([white, VISIBLE * np.uint8(255)])),
        "alpha-on-black.png": encode(np.dstack([black, black, black, white])),
        "alpha-on-white.png": encode(np.dstack([black + 255, white])),
        "cut-out.png": encode(np.dstack([RGB, white])),
        "palette.png": encode(paletted(OBJECT * (1 + _x % 2), [[0] * 3, [128, 0, 0], [0, 0, 64]])),
        "palette-black-object.png": encode(paletted(OBJECT, [[255] * 3, [0] * 3])),
        "palette-white-first.png": encode(paletted(~OBJECT, [[255] * 3, [0] * 3])),
        "palette-soft.png": encode(Image.fromarray(soft).convert("P")),
        "soft.png": encode(soft),
        "lossy.jpg": encode(white, "JPEG", quality=75),
        "turned.png": encode(STORED[6](white), exif=exif(6)),
    }
