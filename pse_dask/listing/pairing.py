"""Give each of a catalog's photos its mask, in SQL, so that neither list is ever in memory."""

import sqlite3
from collections.abc import Iterable

from pse_dask.containers.names import stem
from pse_dask.containers.uris import common_folder
from pse_dask.errors import PseDaskError
from pse_dask.records import Source

# A file listed both as a photo and as a mask is the mask if a better photo shares its stem:
# one that is not listed as a mask or whose format is less usual for masks.
_TELL_PHOTOS_FROM_MASKS = """
CREATE TABLE twice AS
    SELECT photos.id, masks.stem, masks.uri,
        2 * (key LIKE '%.png') + (key LIKE '%.bmp' OR key LIKE '%.gif') AS masklike
    FROM photos CROSS JOIN masks ON masks.stem = stem(key) AND masks.uri = photos.uri
    WHERE photos.uri BETWEEN (SELECT min(uri) FROM masks) AND (SELECT max(uri) FROM masks);
CREATE INDEX twice_by_stem ON twice (stem, uri);
DELETE FROM photos WHERE id > {known} AND id IN (
    SELECT twice.id FROM photos AS other CROSS JOIN twice ON twice.stem = stem(other.key)
    WHERE NOT EXISTS (
        SELECT 1 FROM twice AS sibling
        WHERE sibling.stem = twice.stem AND sibling.uri = other.uri
            AND sibling.masklike >= twice.masklike
    )
);
DELETE FROM masks WHERE (stem, uri) IN (
    SELECT stem, twice.uri FROM twice JOIN photos USING (id)
);
DROP TABLE twice;
"""

_PAIR = """
UPDATE photos SET (mask, mask_error) = (
    SELECT
        CASE WHEN count(*) = 1 THEN min(masks.uri) ELSE '' END,
        CASE WHEN count(*) > 1 THEN 'several masks: ' || min(name) || ' and ' || max(name)
            ELSE '' END
    FROM masks WHERE stem = stem({name})
) WHERE id > ? AND mask = '' AND mask_error = ''
"""


def pair(database: sqlite3.Connection, masks: Iterable[Source], where: str, known: int) -> None:
    """Fill in the masks of the photos after the first `known`, from those listed at `where`."""
    database.create_function("stem", 1, stem, deterministic=True)
    database.execute("CREATE TABLE found (stem TEXT, uri TEXT, name TEXT)")
    found = ((stem(mask.key), mask.uri, mask.key) for mask in masks)
    database.executemany("INSERT INTO found VALUES (?, ?, ?)", found)
    database.executescript("""
        CREATE TABLE masks (stem TEXT, uri TEXT, name TEXT, PRIMARY KEY (stem, uri)) WITHOUT ROWID;
        INSERT OR IGNORE INTO masks SELECT * FROM found ORDER BY stem, uri;
        DROP TABLE found;
    """)
    database.executescript(_TELL_PHOTOS_FROM_MASKS.format(known=known))
    database.execute(_PAIR.format(name=_name_to_pair_by(database, where)), (known,))
    database.execute("DROP TABLE masks")


def _name_to_pair_by(database: sqlite3.Connection, where: str) -> str:
    """Return SQL for a photo's key or, if no key has a mask, its path below the photos' folder."""
    ends = database.execute("SELECT min(uri), max(uri) FROM photos").fetchone()
    folder_length = len(common_folder(*(end or "" for end in ends)))
    for name in ("key", f"substr(photos.uri, {folder_length + 1})"):
        paired = f"FROM photos CROSS JOIN masks ON stem = stem({name}) AND masks.uri != photos.uri"
        if database.execute(f"SELECT 1 {paired} LIMIT 1").fetchone():
            return name
    (key,) = database.execute("SELECT key FROM photos ORDER BY id").fetchone() or ("",)
    (other,) = database.execute("SELECT name FROM masks").fetchone() or ("no masks",)
    raise PseDaskError(
        f"no mask pairs with a photo: for {key} we looked for {stem(key)}.png "
        f"(or another image extension) in {where}, which has {other}"
    )
