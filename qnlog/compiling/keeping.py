"""Machine code on disk. Whoever can write it can run code as this user, so only private folders are used."""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size


def kept(name: str) -> bytes | None:
    """A damaged file would crash the process, so each begins with its digest."""
    for folder in folders():
        with suppress(OSError), (folder / f"{name}.o").open("rb") as file:
            digest, code = file.read(_DIGEST_BYTES), file.read()
            if _is_safe(folder) and _is_private(os.fstat(file.fileno())) and digest == _digest(name, code):
                return code
    return None


def keep(name: str, code: bytes) -> bool:
    """Whether any folder took it."""
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(0o755, parents=True, exist_ok=True)
            if not _is_safe(folder):
                continue
            with tempfile.TemporaryDirectory(dir=folder) as staging:
                (whole := Path(staging) / name).write_bytes(_digest(name, code) + code)
                whole.chmod(0o644)
                whole.replace(folder / f"{name}.o")
            return True
    return False


def folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "qnlog"]
    found = [Path(__file__).parent / "__pycache__" / "qnlog"]
    with suppress(RuntimeError):
        found.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qnlog")
    return found


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _is_safe(folder: Path) -> bool:
    """In an open folder that is not sticky, anyone may put another in its place."""
    around = folder.parent.stat().st_mode
    is_replaceable = os.name == "posix" and around & stat.S_IWOTH and not around & stat.S_ISVTX
    return _is_private(folder.stat()) and not is_replaceable


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and keeps a user's folders private itself."""
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return os.name != "posix" or (status.st_uid in (0, os.geteuid()) and not is_shared)
