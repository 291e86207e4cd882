"""The folder of reports. Whenever a run dies, or the disk fills, every file in it is whole."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from qnlog.errors import QnlogError

DAY_FILES = ("report.html", "windows.parquet", "model.toml", "summary.md", "report.json")
_UNFINISHED = ".qnlog-unfinished-"
_SECONDS_TO_WAIT = 6 * 3600


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Runs take turns. The system frees the lock of one that is killed, and the next clears away its work."""
    lock = FileLock(out / ".qnlog.lock")
    try:
        with _writing(out):
            out.mkdir(parents=True, exist_ok=True)
            with suppress(Timeout):
                lock.acquire(timeout=_SECONDS_TO_WAIT)
        if not lock.is_locked:
            raise QnlogError(f"Another qnlog nightly has been writing to {out} for 6 hours. Let it end, or stop it.")
        for leftover in out.glob(f"{_UNFINISHED}*"):
            _remove(leftover)
        yield
    finally:
        lock.release()


def write_day(folder: Path, contents: Mapping[str, bytes]) -> None:
    """A new day appears all at once. A rerun replaces its files one by one, and leaves any others alone."""
    with _writing(folder):
        staging = Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=folder.parent))
        try:
            for name in DAY_FILES:
                _write(staging / name, contents[name])
            if folder.exists():
                for name in DAY_FILES:
                    (staging / name).replace(folder / name)
            else:
                staging.chmod(folder.parent.stat().st_mode)
                staging.rename(folder)
        finally:
            _remove(staging)


def write_file(path: Path, content: bytes) -> None:
    """Only under the lock, so the unfinished copy needs no name of its own."""
    unfinished = path.with_name(f"{_UNFINISHED}{path.name}.tmp")
    with _writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write(unfinished, content)
            unfinished.replace(path)
        finally:
            _remove(unfinished)


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _remove(unfinished: Path) -> None:
    with suppress(OSError):
        if unfinished.is_dir() and not unfinished.is_symlink():
            for name in DAY_FILES:
                (unfinished / name).unlink(missing_ok=True)
            unfinished.rmdir()
        elif unfinished.suffix == ".tmp":
            unfinished.unlink()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise QnlogError(
            f"{path} cannot be written: {error.strerror or error}. Earlier reports are as they were; free some space "
            "or correct the path, and run again."
        ) from error
