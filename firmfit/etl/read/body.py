"""Builds a table from blocks of its rows: in memory, or mostly on disk if it is large."""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from firmfit.etl.read.content import Scratch
from firmfit.etl.read.stored import ColumnGroup, RowBlock, StoredColumns
from firmfit.etl.read.table import ROW, RawTable
from firmfit.schemas.contracts import is_finite

# One block is parsed while another is written. polars spreads each over all cores by itself.
_BLOCKS_AT_ONCE = 2

ReadBlock = Callable[[], RawTable]


@dataclass
class _Block:
    table: RawTable  # with the columns that stay in memory
    stored: StoredColumns | None


def empty_block(table: RawTable, rows_above: int) -> RawTable:
    """A table for a block's own rows and messages."""
    return replace(table, body_start=rows_above, dropped=Counter(), notes=[], warnings=[])


def positions_on_disk(
    table: RawTable, rows: int, scratch: Scratch, in_memory: Collection[int] = ()
) -> list[int]:
    """None of the columns of a small table. Of a large one, all that can wait."""
    if not table.layout.can_store or scratch.reserve_memory(rows * len(table.headers)):
        return []
    scratch.folder()  # before any thread asks for it
    return [position for position in table.positions_that_can_wait() if position not in in_memory]


def set_body_from_blocks(
    table: RawTable, readers: Iterable[ReadBlock], on_disk: Collection[int], scratch: Scratch
) -> None:
    """Each of `readers` returns a block with its body set. There must be at least one."""
    names = list(map(str, on_disk))
    blocks = list(_in_threads(partial(_read_and_store, read, names, scratch) for read in readers))
    # With columns in unequal chunks, every later step would copy the frame to align them.
    frames = [block.table.frame for block in blocks]
    table.frame = pl.concat(frames, how="vertical_relaxed", rechunk=True)
    for block in blocks:
        table.dropped += block.table.dropped
        table.notes += block.table.notes
    if parts := [block.stored for block in blocks if block.stored]:
        files = [file for part in parts for file in part.groups[0].blocks]
        table.stored = StoredColumns(
            scratch,
            [replace(parts[0].groups[0], blocks=files)],
            parts[0].types,
            filled=set.union(*(part.filled for part in parts)),
            finite=set.intersection(*(part.finite for part in parts)),
        )


def _read_and_store(read: ReadBlock, names: list[str], scratch: Scratch) -> _Block:
    block = read()
    if not names:
        return _Block(block, None)
    frame, block.frame = block.frame[names], block.frame.drop(names)
    file = RowBlock(scratch.write_frame(frame), block.frame[ROW])
    stored = StoredColumns(
        scratch,
        [ColumnGroup([file], dict(zip(names, names, strict=True)))],
        dict(frame.schema),
        filled={cells.name for cells in frame if cells.null_count() < frame.height},
        finite={cells.name for cells in frame if cells.dtype == pl.Float64 and is_finite(cells)},
    )
    return _Block(block, stored)


def _in_threads(jobs: Iterable[Callable[[], _Block]]) -> Iterator[_Block]:
    """The results in order. A job is taken only when a thread is about to be free for it."""
    with ThreadPoolExecutor(_BLOCKS_AT_ONCE) as threads:
        running: deque[Future[_Block]] = deque()
        for job in jobs:
            running.append(threads.submit(job))
            if len(running) > _BLOCKS_AT_ONCE:
                yield running.popleft().result()
        yield from (future.result() for future in running)
