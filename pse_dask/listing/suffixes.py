"""Masks that are named as their photo plus a suffix, such as `0001_mask.png`."""

import logging
import re
import sqlite3

from pse_dask.errors import PseDaskError

log = logging.getLogger(__name__)

# Every mask whose name goes on from a photo's. The tables are those of `pairing`.
_CANDIDATES = """
CREATE TABLE suffixes AS SELECT * FROM (
    SELECT named.name AS photo, masks.name, substr(masks.name, length(named.name) + 1) AS suffix,
        masks.is_twice, masks.masklike
    FROM named CROSS JOIN masks
        ON way = :way AND masks.name > named.name AND masks.name < named.name || char(1114111)
        AND substr(masks.name, length(named.name) + 1, 1) NOT BETWEEN '0' AND '9'
) WHERE is_suffix(photo, suffix, is_twice)
"""
_COMMONEST = "SELECT suffix FROM suffixes GROUP BY suffix ORDER BY count(*) DESC, 1 LIMIT 1"
# Neither the mask of a photo with a longer name, nor such a photo itself.
_RIVAL = """
SELECT suffix FROM suffixes
WHERE substr(name, -length(:suffix)) != :suffix AND (masklike OR NOT is_twice)
    AND name NOT IN (SELECT photo FROM suffixes WHERE suffix = :suffix) LIMIT 1
"""
_STRIP = (
    """DELETE FROM masks WHERE way = :way AND (
        substr(name, -length(:suffix)) != :suffix
        OR is_twice AND name IN (SELECT photo FROM suffixes WHERE suffix = :suffix)
    )""",
    "DELETE FROM photos WHERE uri IN (SELECT uri FROM masks WHERE way = :way AND is_twice)",
    """UPDATE masks SET
        name = substr(name, 1, length(name) - length(:suffix)),
        exact = substr(exact, 1, length(exact) - length(:suffix))
    WHERE way = :way""",
)
_WORD = re.compile(r"mask|gt|seg|label|matte|alpha|[A-Z]", re.ASCII)


def strip_shared_suffix(database: sqlite3.Connection, way: int, where: str) -> bool:
    """If the masks named in this `way` share a suffix, take it off their names and say so."""
    database.create_function("is_suffix", 3, _is_suffix, deterministic=True)
    database.execute(_CANDIDATES, {"way": way})
    if found := database.execute(_COMMONEST).fetchone():
        (suffix,) = found
        if rival := database.execute(_RIVAL, {"suffix": suffix}).fetchone():
            raise PseDaskError(
                f"the masks in {where} end in {suffix} and in {rival[0]}; "
                f"choose with a pattern, as in --masks '.../*{suffix}.*'"
            )
        for statement in _STRIP:
            database.execute(statement, {"way": way, "suffix": suffix})
        log.info("the masks are named as their photos, plus %s", suffix)
    database.execute("DROP TABLE suffixes")
    return found is not None


def _is_suffix(photo: str, suffix: str, among_photos: bool) -> bool:
    """`cat` is not the photo of `catfish`, nor `a` of its neighbour `a_1`."""
    if "/" in suffix or (among_photos and not any(map(str.isalpha, suffix))):
        return False
    return not (photo[-1:].isalpha() and suffix[0].isalpha()) or _WORD.match(suffix) is not None
