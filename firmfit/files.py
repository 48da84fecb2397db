"""Writes that never leave half a file, hashes of inputs, and versioned JSON documents."""

import hashlib
import json
import math
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from firmfit.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        _replace(scratch, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Close it if another program has it open, and check the folder, its permissions and "
            "the free space. Any earlier file is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _replace(scratch: Path, path: Path) -> None:
    """Windows refuses while either file is open, as it briefly is to a virus scanner."""
    for seconds in (0.01, 0.1, 1.0):
        with suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(seconds)
    scratch.replace(path)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The system frees the lock even if this one is killed."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".lock", timeout=0, is_singleton=True)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"Another firmfit run is using {folder}. Wait for it, or give another --out."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Give another --out."
        ) from error
    try:
        yield
    finally:
        lock.release()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_fingerprint(packages: tuple[str, ...] = (".",)) -> str:
    """A hash of firmfit's source, or of that in some of its `packages`."""
    root = Path(__file__).parent
    paths = sorted(path for package in packages for path in (root / package).rglob("*"))
    sources = [path.read_bytes() for path in paths if path.suffix in (".py", ".sql", ".cu")]
    return hashlib.sha256(b"\0".join(sources).replace(b"\r", b"")).hexdigest()


def json_numbers(values: Mapping[str, float]) -> dict[str, float | str]:
    """JSON has no infinity, so an infinite value becomes the text "inf"."""
    return {name: x if math.isfinite(x) else str(x) for name, x in values.items()}


def write_document(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Store `content` as JSON that names its own format and version."""
    document = {"format": f"firmfit.{kind}", "version": version, **content}
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def read_document(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Read what `write_document` stored, refusing other formats and later versions."""
    try:
        # Given bytes, json finds a byte-order mark or UTF-16 by itself.
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise InputError(
            f"{path} is not valid JSON ({error}). Copy the {kind} file again, or write it anew."
        ) from error
    if not isinstance(document, dict) or document.get("format") != f"firmfit.{kind}":
        raise InputError(f"{path} is not a firmfit {kind} file. Give the {kind}.json of a run.")
    check_version(path, document.get("version"), newest)
    return document


def check_version(path: Path, version: object, newest: int) -> None:
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no valid format version (found {version!r}). Write it anew.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this firmfit reads up to {newest}. "
            "Upgrade firmfit."
        )
