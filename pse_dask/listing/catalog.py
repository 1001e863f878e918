"""The rows of a job, gathered on disk so that memory stays flat however many there are."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import starmap
from types import TracebackType
from typing import Any, Self

from pse_dask.containers.uris import common_folder, printable
from pse_dask.errors import PseDaskError, StorageError
from pse_dask.files import Location, Storage, absolute
from pse_dask.listing.inputs import list_entries
from pse_dask.listing.manifests import ManifestColumns
from pse_dask.listing.pairing import pair
from pse_dask.records import Source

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
    SELECT min(id) AS first, min(uri) != max(uri) AS clash,
        min(nullif(mask, '')) AS one, max(mask) AS other
    FROM photos GROUP BY key HAVING count(*) > 1;
"""
_FIRST_CLASH = """
SELECT a.id, a.key, a.uri, b.uri FROM repeats
CROSS JOIN photos AS a ON a.id = first CROSS JOIN photos AS b ON b.key = a.key AND b.uri != a.uri
WHERE clash LIMIT 1
"""
_DROP_REPEATS = """
DELETE FROM repeats WHERE first <= {known} OR other = '';
CREATE INDEX repeats_by_first ON repeats (first);
UPDATE photos SET (mask, mask_error) = (
    SELECT
        CASE WHEN one = other THEN one ELSE '' END,
        CASE WHEN one = other THEN '' ELSE 'several masks: ' || one || ' and ' || other END
    FROM repeats WHERE first = photos.id
) WHERE id IN (SELECT first FROM repeats);
DELETE FROM photos WHERE id > {known} AND id NOT IN (
    SELECT min(id) FROM photos GROUP BY key HAVING min(id) > {known} ORDER BY 1
);
"""
_LOCAL_ENDS = "SELECT min(uri), max(uri) FROM photos WHERE id > ? AND uri GLOB '/*'"


class Catalog:
    """Collects inputs into rows with unique keys. Use it in a `with` block.

    Call `add_known` first, then `add_input` or `add_sources`, then `pair_masks`, and then read.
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
        # SQLite swallows what its callbacks raise, and ours raise only on a signal.
        if code == "SQLITE_INTERRUPT" or (code and "user-defined function" in str(error)):
            raise KeyboardInterrupt from None
        if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")):
            raise StorageError(
                f"cannot keep the listing in the temporary folder ({error}); "
                "set TMPDIR to one with more room"
            ) from error

    def add_known(self, sources: Iterable[Source]) -> None:
        """Note the rows that the store has already."""
        pairs = ((source.key, source.uri) for source in sources)
        self._database.executemany("INSERT INTO photos (key, uri) VALUES (?, ?)", pairs)
        self._known = self._last_id()

    def add_input(
        self,
        location: Location,
        *,
        exclude: Iterable[Location] = (),
        columns: ManifestColumns = _GUESSED_COLUMNS,
    ) -> None:
        """Add the images of a file, folder, glob, manifest or tar, except those in `exclude`."""
        location = absolute(location)
        entries = list_entries(location, self._storage, columns, map(absolute, exclude))
        self.add_sources(entries, printable(location))

    def add_sources(self, sources: Iterable[Source], origin: str) -> None:
        """Add rows in the given order. `origin` names them in an error."""
        before = self._last_id()
        if not self._insert(sources):
            raise PseDaskError(f"no images in {origin}")
        if self._one("SELECT 1 FROM photos WHERE id > ? AND mask != ''", before):
            self.has_masks = True
        first, last = self._one(_LOCAL_ENDS, before)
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
        return self._one("SELECT count(*) FROM photos WHERE id > ?", self._known)[0]

    def rows(self) -> Iterator[Source]:
        """Stream the new rows."""
        self._merge_repeats()
        select = "SELECT key, uri, mask, mask_error FROM photos WHERE id > ? ORDER BY id"
        return starmap(Source, self._database.execute(select, (self._known,)))

    def _one(self, query: str, *parameters: object) -> Any:
        return self._database.execute(query, parameters).fetchone()

    def _last_id(self) -> int:
        return self._one("SELECT max(id) FROM photos")[0] or 0

    def _insert(self, sources: Iterable[Source]) -> int:
        self._unique = False
        insert = "INSERT INTO photos (key, uri, mask) VALUES (?, ?, ?)"
        return self._database.executemany(insert, (source[:3] for source in sources)).rowcount

    def _merge_repeats(self) -> None:
        if self._unique:
            return
        self._database.executescript(_FIND_REPEATS)
        if clash := self._one(_FIRST_CLASH):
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
        if self._one("SELECT 1 FROM repeats"):
            self._database.executescript(_DROP_REPEATS.format(known=self._known))
        self._unique = True
