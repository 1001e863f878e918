"""What a file is, going by its name or its first bytes."""

import re

# fmt: off
IMAGE_EXTENSIONS = (
    ".jpg", ".jpeg", ".jpe", ".jfif", ".pjpeg", ".mpo", ".png", ".apng", ".webp", ".avif",
    ".heic", ".heif", ".hif", ".bmp", ".gif", ".tif", ".tiff",
)
_JUNK = frozenset({
    ".DS_Store", "__MACOSX", "Thumbs.db", ".git", ".ipynb_checkpoints", ".thumbnails", ".Trashes",
    "$RECYCLE.BIN", "@eaDir", "lost+found",
})
# fmt: on
SIGNATURE_BYTES = 16

_EXTENSION = re.compile(r"\.[a-zA-Z][a-zA-Z0-9]{0,9}\Z")
_SIGNATURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF....WEBP|II[*+]\0|MM\0[*+]|BM....\0{4}"
    rb"|....ftyp(avi[fs]|he[iv][cxms]|m[is]f1)",
    re.DOTALL,
)


def is_image(name: str) -> bool:
    return name.lower().endswith(IMAGE_EXTENSIONS)


def is_tar(name: str) -> bool:
    return name[-4:].lower() == ".tar"


def has_extension(name: str) -> bool:
    """False for names such as `3f9a1c` and `cat.jpg?w=640`, which say nothing of the content."""
    return _EXTENSION.search(name) is not None


def starts_like_image(start: bytes) -> bool:
    return _SIGNATURE.match(start) is not None


def is_junk(path: str) -> bool:
    """Whether an operating system or a tool left this file, or a folder above it, lying about."""
    return path.startswith("._") or "/._" in path or not _JUNK.isdisjoint(path.split("/"))


def stem(key: str) -> str:
    """Return `key` without its image extension: what a photo and its mask have in common."""
    return key.rpartition(".")[0] if is_image(key) else key
