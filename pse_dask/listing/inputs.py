"""One input, of whichever kind, to a stream of entries."""

import os
import posixpath
from collections.abc import Iterable, Iterator

from pse_dask.containers import names
from pse_dask.containers.tar import list_members
from pse_dask.containers.uris import printable, to_uri
from pse_dask.errors import PseDaskError
from pse_dask.files import Storage, is_local, join
from pse_dask.listing.folders import has_image_content, list_files, read_start
from pse_dask.listing.globs import Glob
from pse_dask.listing.manifests import ManifestColumns, is_manifest, read_manifest, resolve
from pse_dask.listing.tables import Row
from pse_dask.records import Source

_PACKED = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".tar.zst", ".zip", ".7z", ".rar")


def list_entries(
    location: str, storage: Storage, columns: ManifestColumns, exclude: Iterable[str] = ()
) -> Iterator[Source]:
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


def list_rows(rows: Iterable[Row], folder: str, storage: Storage) -> Iterator[Source]:
    """Stream the images of a manifest that is no file. Relative paths start at `folder`."""
    return _open_archives(resolve(lambda _: rows, "the table", folder, storage), storage)


def _list_file(location: str, storage: Storage, columns: ManifestColumns) -> Iterator[Source]:
    name = posixpath.basename(location)
    if is_local(location) and not os.path.isfile(location) and not names.is_image(name):
        raise PseDaskError(f"{printable(location)} is not a regular file")
    if names.is_tar(name):
        yield from (Source(key, uri) for key, uri in list_members(location, storage))
    elif is_manifest(name):
        yield from _open_archives(read_manifest(location, storage, columns), storage)
    elif names.is_image(name) or has_image_content(location, storage):
        yield Source(printable(name), to_uri(location))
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


def _open_archives(files: Iterable[tuple[str, str, str]], storage: Storage) -> Iterator[Source]:
    """Turn (name, location, mask location) into entries: one for an image, many for a tar."""
    for name, location, mask in files:
        # An archive that cannot be read stays one row, which fails with the reason.
        if names.is_tar(location) and read_start(location, storage) is not None:
            for member, uri in list_members(location, storage):
                yield Source(f"{printable(name)}/{member}", uri)
        else:
            yield Source(printable(name), to_uri(location), mask and to_uri(mask))
