"""One input, of whichever kind, to a stream of entries."""

import os
import posixpath
from collections.abc import Iterable, Iterator

from pse_dask.errors import PseDaskError
from pse_dask.inputs import names
from pse_dask.inputs.archives import list_members
from pse_dask.inputs.folders import has_image_content, list_files, read_start
from pse_dask.inputs.globs import Glob
from pse_dask.inputs.manifests import ManifestColumns, is_manifest, read_manifest
from pse_dask.inputs.uris import printable, to_uri
from pse_dask.storage import Storage, is_local, join

Entry = tuple[str, str, str]  # key, uri, and the mask's uri or ""

_PACKED = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".tar.zst", ".zip", ".7z", ".rar")


def list_entries(
    location: str, storage: Storage, columns: ManifestColumns, exclude: Iterable[str] = ()
) -> Iterator[Entry]:
    """Stream the images of a file, folder, glob, manifest or tar at an absolute `location`."""
    kind = storage.kind(location)
    if kind == "file":
        return _list_file(location, storage, columns)
    glob = Glob(location) if kind else Glob.parse(location, storage)
    if glob is None or storage.kind(glob.folder) != "folder":
        raise PseDaskError(f"{printable(location)} does not exist")
    fenced = [Glob.parse(other, storage) or Glob(other) for other in exclude]
    paths = list_files(glob, storage, fenced)
    return _open_archives(((path, join(glob.folder, path), "") for path in paths), storage)


def _list_file(location: str, storage: Storage, columns: ManifestColumns) -> Iterator[Entry]:
    name = posixpath.basename(location)
    if is_local(location) and not os.path.isfile(location) and not names.is_image(name):
        raise PseDaskError(f"{printable(location)} is not a regular file")
    if names.is_tar(name):
        yield from ((key, uri, "") for key, uri in list_members(location, storage))
    elif is_manifest(name):
        yield from _open_archives(read_manifest(location, storage, columns), storage)
    elif names.is_image(name) or has_image_content(location, storage):
        yield printable(name), to_uri(location), ""
    elif name.lower().endswith(_PACKED):
        raise PseDaskError(
            f"{printable(location)} is compressed, so it cannot be read in place; "
            "unpack it, or make it a plain .tar"
        )
    else:
        raise PseDaskError(
            f"{printable(location)} is not an image, a .tar archive "
            "or a manifest (.txt, .csv, .tsv, .jsonl, .parquet)"
        )


def _open_archives(files: Iterable[tuple[str, str, str]], storage: Storage) -> Iterator[Entry]:
    """Turn (name, location, mask location) into entries: one for an image, many for a tar."""
    for name, location, mask in files:
        # An archive that cannot be read stays one row, which fails with the reason.
        if names.is_tar(location) and read_start(location, storage) is not None:
            for member, uri in list_members(location, storage):
                yield f"{printable(name)}/{member}", uri, ""
        else:
            yield printable(name), to_uri(location), mask and to_uri(mask)
