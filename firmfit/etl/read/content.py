"""The bytes of an input, and the temporary files that keep a large load out of memory."""

import io
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import polars as pl

from firmfit.errors import InputError

CHUNK_BYTES = 2**18  # which fit the processor's cache
MAX_BYTES_IN_MEMORY = 2**26  # of one unpacked file
MAX_CELLS_IN_MEMORY = 2**26  # of all the tables of one load


@dataclass(frozen=True)
class Content:
    source: bytes | Path

    @property
    def size(self) -> int:
        return len(self.source) if isinstance(self.source, bytes) else self.source.stat().st_size

    def open(self) -> BinaryIO:
        return io.BytesIO(self.source) if isinstance(self.source, bytes) else self.source.open("rb")

    def read(self, size: int = -1, start: int = 0) -> bytes:
        with self.open() as file:
            file.seek(max(start, 0))
            return file.read(size)

    def chunks(self) -> Iterator[bytes]:
        with self.open() as file:
            while chunk := file.read(CHUNK_BYTES):
                yield chunk


class Scratch:
    """A folder of temporary files, which is made when first needed and removed by `close`.

    It lies in the data folder, since the system's temporary folder is often held in memory.
    """

    def __init__(self, parent: Path | None = None) -> None:
        self._parent = parent
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._cells_left = MAX_CELLS_IN_MEMORY

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()

    def reserve_memory(self, cells: int) -> bool:
        """Whether a table of so many cells may stay in memory, beside those that already do."""
        if cells > self._cells_left:
            return False
        self._cells_left -= cells
        return True

    def folder(self) -> Path:
        if self._folder is None:
            with self._writing():
                if self._parent:
                    self._parent.mkdir(parents=True, exist_ok=True)
                self._folder = tempfile.TemporaryDirectory(
                    prefix=".loading-", dir=self._parent, ignore_cleanup_errors=True
                )
        return Path(self._folder.name)

    def keep(self, chunks: Iterable[bytes]) -> Content:
        """Join the chunks: in memory if they are few, and else in a file."""
        rest, first, size = iter(chunks), [], 0
        for chunk in rest:
            first.append(chunk)
            if (size := size + len(chunk)) > MAX_BYTES_IN_MEMORY:
                return Content(self.write_bytes(chain(first, rest)))
        return Content(b"".join(first))

    def write_bytes(self, chunks: Iterable[bytes], suffix: str = "") -> Path:
        path = self.folder() / f"{uuid.uuid4().hex}{suffix}"
        with path.open("wb") as file:
            for chunk in chunks:  # whose own errors are not those of writing
                with self._writing():
                    file.write(chunk)
                    file.flush()
        return path

    def write_frame(self, frame: pl.DataFrame) -> Path:
        path = self.folder() / f"{uuid.uuid4().hex}.parquet"
        with self._writing():
            frame.write_parquet(
                path, compression="uncompressed", statistics=False, row_group_size=2**16
            )
        return path

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"Cannot write temporary files in {self._parent or tempfile.gettempdir()} "
                f"({error}). A large load needs free space of three times its unpacked size."
            ) from error
