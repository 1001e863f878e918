"""The rows of a job, gathered on disk so that memory stays flat however many there are."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from types import TracebackType
from typing import Self

from pse_dask.errors import PseDaskError, StorageError
from pse_dask.inputs.listing import Entry, list_entries
from pse_dask.inputs.manifests import ManifestColumns
from pse_dask.inputs.pairing import pair
from pse_dask.inputs.uris import common_folder, printable
from pse_dask.storage import Location, Storage, absolute

_GUESSED_COLUMNS = ManifestColumns()

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA temp_store = FILE;
PRAGMA cache_size = -32768;
CREATE TABLE photos (
    id INTEGER PRIMARY KEY, key TEXT, uri TEXT, mask TEXT DEFAULT '', mask_error TEXT DEFAULT ''
);
"""

# One sort at the end is much faster than keeping an index in order while keys arrive at random.
_FIND_REPEATS = """
DROP TABLE IF EXISTS repeats;
CREATE TABLE repeats AS
    SELECT min(id) AS first, json_group_array(id) AS ids, min(uri) != max(uri) AS clash,
        min(nullif(mask, '')) AS one, max(mask) AS other
    FROM photos GROUP BY key HAVING count(*) > 1;
"""
_FIRST_CLASH = """
SELECT a.id, a.key, a.uri, b.uri FROM repeats
CROSS JOIN photos AS a ON a.id = first CROSS JOIN photos AS b ON b.key = a.key AND b.uri != a.uri
WHERE clash LIMIT 1
"""
_DROP_REPEATS = """
UPDATE photos SET
    mask = iif(one = other, one, ''),
    mask_error = iif(one = other, '', 'several masks: ' || one || ' and ' || other)
FROM repeats WHERE photos.id = first AND first > {known} AND other != '';
DELETE FROM photos WHERE id IN (
    SELECT value FROM repeats, json_each(ids) WHERE value != first ORDER BY value
);
DROP TABLE repeats;
"""


class Catalog:
    """Collects inputs into rows with unique keys. Use it in a `with` block.

    Call `add_known` first, then `add_input` or `add_pairs`, then `pair_masks`, and then read.
    Two files with one key are reported by the first call that follows the adding.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        # Nameless, so SQLite unlinks the file at once and not even a kill leaves it behind.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(_SCHEMA)
        self._database.set_progress_handler(lambda: None, 1_000_000)  # lets Ctrl-C through
        self._known = 0
        self._unique = True
        self._roots: dict[str, None] = {}
        self.has_masks = False

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._database.close()
        code = getattr(error, "sqlite_errorname", "")
        if code == "SQLITE_INTERRUPT":
            raise KeyboardInterrupt from None
        if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")):
            raise StorageError(
                f"cannot keep the listing in the temporary folder ({error}); "
                "set TMPDIR to one with more room"
            ) from error

    def add_known(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Note the (key, uri) of the rows that the store has already."""
        self._database.executemany("INSERT INTO photos (key, uri) VALUES (?, ?)", pairs)
        self._known = self._last_id()

    def add_pairs(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Add (key, uri) rows in the given order."""
        self._insert((key, uri, "") for key, uri in pairs)

    def add_input(
        self,
        location: Location,
        *,
        exclude: Iterable[Location] = (),
        columns: ManifestColumns = _GUESSED_COLUMNS,
    ) -> None:
        """Add the images of a file, folder, glob, manifest or tar, except those in `exclude`."""
        location = absolute(location)
        before = self._last_id()
        if not self._insert(list_entries(location, self._storage, columns, map(absolute, exclude))):
            raise PseDaskError(f"no images in {printable(location)}")
        first, last, has_masks = self._database.execute(
            """SELECT min(uri) FILTER (WHERE uri GLOB '/*'), max(uri) FILTER (WHERE uri GLOB '/*'),
                max(mask != '') FROM photos WHERE id > ?""",
            (before,),
        ).fetchone()
        self.has_masks |= bool(has_masks)
        if first:
            root = os.path.dirname(common_folder(first, last))
            while not os.path.isdir(root):
                root = os.path.dirname(root)
            self._roots[root] = None

    def pair_masks(self, location: Location) -> None:
        """Give each photo that has no mask yet the one at `location` with its key's stem."""
        location = absolute(location)
        self._merge_repeats()
        masks = list_entries(location, self._storage, _GUESSED_COLUMNS)
        pair(self._database, masks, printable(location), self._known)
        self.has_masks = True

    @property
    def roots(self) -> list[str]:
        """For each input with local photos, their deepest common folder that exists."""
        return list(self._roots)

    def __len__(self) -> int:
        """The number of new rows."""
        self._merge_repeats()
        count = "SELECT count(*) FROM photos WHERE id > ?"
        return self._database.execute(count, (self._known,)).fetchone()[0]

    def rows(self) -> Iterator[tuple[str, str, str, str]]:
        """Stream (key, uri, mask_uri, mask_error) for the new rows, with "" where there is none."""
        self._merge_repeats()
        select = "SELECT key, uri, mask, mask_error FROM photos WHERE id > ? ORDER BY id"
        return self._database.execute(select, (self._known,))

    def _last_id(self) -> int:
        return self._database.execute("SELECT max(id) FROM photos").fetchone()[0] or 0

    def _insert(self, entries: Iterable[Entry]) -> int:
        self._unique = False
        insert = "INSERT INTO photos (key, uri, mask) VALUES (?, ?, ?)"
        return self._database.executemany(insert, entries).rowcount

    def _merge_repeats(self) -> None:
        if self._unique:
            return
        self._database.executescript(_FIND_REPEATS)
        if clash := self._database.execute(_FIRST_CLASH).fetchone():
            row, key, uri, other = clash
            if row <= self._known:
                raise PseDaskError(
                    f"the store's key {key} is {uri}, and now {other} has that key too; "
                    "use another --out, or a manifest that gives it a key of its own"
                )
            raise PseDaskError(
                f"two images have the key {key}: {uri} and {other}; "
                "give their common folder as one input, or a manifest with a key for each"
            )
        self._database.executescript(_DROP_REPEATS.format(known=self._known))
        self._unique = True
