"""Parquet, with the columns of the CSV."""

import itertools
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pdcd.formats.columns import Columns
from pdcd.model.historian import Historian
from pdcd.model.table import PhasorTable
from synchrod.errors import UsageError
from synchrod.extras import import_extra
from synchrod.output import replacing

log = logging.getLogger("pdcd")

# A writer keeps each row group's account of each column until its file ends, about 2 kB for each.
_MOST_COLUMN_CHUNKS = 25_000


def chunk_cells(recording: Historian) -> int:
    """Each chunk becomes a row group, which costs time for every column, so a wide table needs large ones."""
    return min(max(1 << 21, 1000 * recording.signals.width), 1 << 24)


def write_parquet(recording: Historian, chunks: Iterator[PhasorTable], path: Path) -> None:
    """A long, wide table becomes a folder of parts, which readers open as one table."""
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    columns = Columns(recording)
    fields = [
        (name, arrow.uint16() if is_word else arrow.float64())
        for name, is_word in zip(columns.names, columns.is_word, strict=True)
    ]
    stations = {member.label: member.config.station for member in recording.signals.pmus}
    about = {"synchrod": json.dumps({"rate": recording.signals.rate, "stations": stations})}
    schema = arrow.schema([("time", arrow.timestamp("us", "UTC")), *fields], about)
    groups_per_part = max(1, _MOST_COLUMN_CHUNKS // len(fields))
    is_split = math.ceil(recording.rows * recording.signals.width / chunk_cells(recording)) > groups_per_part
    if is_split and path.exists():
        raise UsageError(f"{path} exists, and so large a table needs that name for a folder of parts")

    def write_part(target: Path, own: Iterator[PhasorTable]) -> None:
        options = {
            "compression": "snappy",
            "use_dictionary": False,
            "write_statistics": ["time"],
            "store_schema": False,
        }
        with parquet.ParquetWriter(target, schema, **options) as writer:
            writer.add_key_value_metadata(about)
            for chunk in own:
                writer.write_batch(
                    arrow.RecordBatch.from_arrays(_arrays(arrow, recording, columns, chunk), schema=schema)
                )
                del chunk

    with replacing(path) as target:
        if not is_split:
            write_part(target, chunks)
            return
        target.mkdir()
        for number in itertools.count():
            first = list(itertools.islice(chunks, 1))
            if not first:
                break
            rest = itertools.islice(chunks, groups_per_part - 1)
            write_part(
                target / f"part-{number:06}.parquet", itertools.chain((first.pop() for _ in "1"), rest)
            )
    log.warning("%s is a folder of %d parts, which pyarrow and pandas read as one table", path, number)


def _arrays(arrow: Any, recording: Historian, columns: Columns, chunk: PhasorTable) -> list[Any]:
    """Over the chunk's own memory, where its columns are contiguous."""
    count, values = len(chunk.slots), columns.prepared(chunk).T
    values = values if values.strides[1] == values.itemsize else np.ascontiguousarray(values)
    is_valid = ~np.isnan(values)
    bitmaps, is_whole = (
        np.packbits(is_valid, axis=1, bitorder="little"),
        np.asarray(is_valid.all(axis=1)).tolist(),
    )
    arrays = [arrow.array((chunk.times_ns + 500) // 1000, arrow.timestamp("us", "UTC"))]
    word, number, wrap = arrow.uint16(), arrow.float64(), arrow.py_buffer
    for place, is_word in zip(columns.places.tolist(), columns.is_word.tolist(), strict=True):
        data = np.where(is_valid[place], values[place], 0).astype(np.uint16) if is_word else values[place]
        buffers = [None if is_whole[place] else wrap(bitmaps[place]), wrap(data)]
        arrays.append(arrow.Array.from_buffers(word if is_word else number, count, buffers))
    return arrays
