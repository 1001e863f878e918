"""Stream the path, key and mask cells of a text, CSV, JSON Lines or Parquet manifest."""

import codecs
import csv
import gzip
import io
import json
import logging
import re
import shutil
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, count, islice, repeat, takewhile
from typing import IO, Any

from pse_dask.containers.names import is_image
from pse_dask.containers.uris import printable
from pse_dask.files import Storage
from pse_dask.listing.columns import (
    ManifestColumns,
    ManifestError,
    choose,
    is_header,
    looks_like_path,
)

log = logging.getLogger(__name__)

Row = tuple[int, str, str, str]  # its number in the file, then path, key and mask

_NAME = re.compile(r"\.(txt|csv|tsv|jsonl|ndjson|parquet)(\.gz)?\Z", re.IGNORECASE)
_SAMPLE_ROWS = 200
_MOST_CELL_CHARACTERS = 2**24  # captions can outgrow the csv module's default
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_manifest(name: str) -> bool:
    return _NAME.search(name) is not None


def read_table(
    location: str, storage: Storage, wanted: ManifestColumns, exists: Callable[[str], bool]
) -> Iterator[Row]:
    """Stream the rows that are not blank. `exists` tells a path from a title above the paths."""
    kind = _NAME.findall(location)[0][0].lower()
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(storage.open(location))
            if zipped := _start(file).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.open(file))
            if kind == "parquet":
                if zipped:  # Parquet is read from its end, and gzip cannot seek
                    unzipped = stack.enter_context(tempfile.TemporaryFile())
                    shutil.copyfileobj(file, unzipped)
                    file = unzipped
                yield from _read_parquet(file, wanted)
            elif kind in ("jsonl", "ndjson"):
                yield from _read_json_lines(_as_text(file), wanted)
            else:
                yield from _read_delimited(_as_text(file), kind, wanted, exists)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ManifestError("the gzip file is cut short or damaged") from None
    except UnicodeError:
        raise ManifestError("its text is damaged; save it as UTF-8") from None
    except OSError as error:
        raise ManifestError(f"cannot read it: {error.strerror or error}") from None


def _start(file: IO[bytes]) -> bytes:
    start = file.read(512)
    file.seek(0)
    return start


def _as_text(file: IO[bytes]) -> io.TextIOWrapper:
    """Bytes that are not UTF-8 pass as surrogates: they only matter in the cells that we use."""
    start = _start(file)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise ManifestError("it is a spreadsheet or another binary file, not text; save it as CSV")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return io.TextIOWrapper(file, encoding)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return io.TextIOWrapper(file, "utf-16-be" if even > odd else "utf-16-le")
    return io.TextIOWrapper(file, "utf-8-sig", "surrogateescape")


def _read_delimited(
    text: Iterator[str], kind: str, wanted: ManifestColumns, exists: Callable[[str], bool]
) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), _MOST_CELL_CHARACTERS))
    head = list(islice(text, _SAMPLE_ROWS))
    delimiter = max("\t,;|", key=lambda delimiter: _fit(head, delimiter, kind, wanted))
    sample = _split(head, delimiter)
    if not any(map(any, sample)):
        return
    header, first = _find_header(sample, wanted, exists)
    if len(header) == 1 and not is_header(header, wanted):
        wanted = ManifestColumns()  # the options are meant for another manifest
    positions = choose(header, sample[first:], wanted)
    if len(header) == 1:
        _check_for_spaced_columns([row[0] for row in sample[first:] if any(row)], exists)
    width = len(header)
    path, key, mask = (-1 if position is None else position for position in positions)
    repeated_header = header[path] if is_header(header, wanted) else None

    reader = csv.reader(chain(head, text), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first
    try:
        for number, row in enumerate(islice(reader, first, None), first + 1):
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise ManifestError(
                        f"row {number} has {len(row)} cells, not {width}; "
                        f"put quotes around a name that holds {delimiter!r}"
                    )
                row += [""] * (width - len(row))
            row.append("")  # what position -1 reads
            if row[path] != repeated_header and (row[path].strip() or "".join(row).strip()):
                yield number, row[path], row[key], row[mask]
    except csv.Error as error:
        raise ManifestError(f"row {number + 1} has a stray or unclosed quote ({error})") from None


def _check_for_spaced_columns(lines: list[str], exists: Callable[[str], bool]) -> None:
    """Refuse lines such as `a.jpg 17` and `a.jpg a.png`, which would all fail as missing files."""
    spaced = (any(map(is_image, re.split(r"[ ,;]+", line)[:-1])) for line in lines)
    if lines and all(spaced) and not exists(lines[0]):
        raise ManifestError("its lines hold more than a path; make it a .csv or .tsv")


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def _above_the_paths(sample: list[list[str]]) -> list[list[str]]:
    return list(takewhile(lambda row: not any(map(looks_like_path, row)), sample))


def _fit(head: list[str], delimiter: str, kind: str, wanted: ManifestColumns) -> tuple[int, int]:
    """Score a delimiter by the width of the header that it finds, then by that of most rows."""
    sample = _split(head, delimiter)
    header = max(
        (len(row) for row in _above_the_paths(sample) if is_header(row, wanted)), default=0
    )
    if header or (kind == "txt" and delimiter != "\t"):  # in a plain list, a comma is in a name
        return header, 0
    widths = Counter(len(row) for row in sample if any(row))
    return 0, max(sorted(widths), key=widths.__getitem__, default=0)


def _find_header(
    sample: list[list[str]], wanted: ManifestColumns, exists: Callable[[str], bool]
) -> tuple[list[str], int]:
    """Return the columns' names (their numbers, without a header) and the first row of data."""
    above = _above_the_paths(sample)
    if headers := [index for index, row in enumerate(above) if is_header(row, wanted)]:
        index = max(headers, key=lambda index: sum(map(bool, above[index])))
        return above[index], index + 1
    if len(above) == len(sample):  # no name has an extension, so nothing marks a title
        above = []
    above = list(takewhile(lambda row: not any(cell and exists(cell) for cell in row), above))
    width = len(next(row for row in sample[len(above) :] if any(row)))
    titles = [row for row in above if any(row)]
    if titles and len(titles[-1]) == width > 1:
        return titles[-1], len(above)
    if titles:
        log.warning("took the manifest's first %d line(s) for a title", len(above))
    return [str(number + 1) for number in range(width)], len(above)


def _read_json_lines(text: Iterable[str], wanted: ManifestColumns) -> Iterator[Row]:
    records = (_record(number, line) for number, line in enumerate(text, 1) if line.strip())
    head = list(islice(records, _SAMPLE_ROWS))
    if not head:
        return
    header = list({name: None for _, record in head for name in record})
    sample = [[record.get(name) for name in header] for _, record in head]
    positions = choose(header, sample, wanted)
    # An optional field may first turn up after the sample.
    path, key, mask = (
        usual if position is None else header[position]
        for position, usual in zip(positions, ("path", "key", "mask"), strict=True)
    )
    for number, record in chain(head, records):
        yield as_row(number, record.get(path), record.get(key), record.get(mask))


def _record(number: int, line: str) -> tuple[int, dict[str, Any]]:
    try:
        record = json.loads(line.strip().lstrip("\ufeff"))
    except ValueError as error:
        reason = printable(getattr(error, "msg", str(error)))
        raise ManifestError(f"row {number} is not one whole JSON object: {reason}") from None
    return number, record if isinstance(record, dict) else {"path": record}


def _read_parquet(file: IO[bytes], wanted: ManifestColumns) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        schema = table.schema_arrow
        texts = [field.name for field in schema if "string" in str(field.type)]
        head = next(table.iter_batches(_SAMPLE_ROWS, columns=texts, use_threads=False), None)
        records = head.to_pylist() if head else []
        sample = [[record.get(name) for name in schema.names] for record in records]
        chosen = [i if i is None else schema.names[i] for i in choose(schema.names, sample, wanted)]
        needed = list({name for name in chosen if name is not None})
        numbers = count(1)
        for batch in table.iter_batches(8192, columns=needed, use_threads=False):
            cells = (repeat(None) if name is None else batch[name].to_pylist() for name in chosen)
            for path, key, mask, number in zip(*cells, numbers, strict=False):
                yield as_row(number, path, key, mask)
    except pyarrow.ArrowException as error:
        raise ManifestError(
            f"it is not a whole Parquet file: {' '.join(str(error).split())}"
        ) from None


def as_row(number: int, path: object, key: object, mask: object) -> Row:
    return number, _text(path, number), _text(key, number), _text(mask, number)


def _text(cell: object, number: int) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or cell != cell:  # pandas writes NaN for what is missing
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="surrogateescape")
    if isinstance(cell, dict | list):
        raise ManifestError(f"row {number} has a {type(cell).__name__} where a name should be")
    return str(cell)
