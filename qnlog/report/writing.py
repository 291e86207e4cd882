"""Files on disk, written whole or not at all."""

import contextlib
import tempfile
from pathlib import Path

from qnlog.errors import QnlogError


def write_together(folder: Path, contents: dict[str, bytes], logs: list[str]) -> None:
    """Writes every file beside its place first, so that a failure leaves earlier ones as they were."""
    for target in (folder / name for name in contents):
        if target.is_dir():
            raise QnlogError(f"{target} is a folder, so it cannot be written. Choose another --out.")
        if target.exists() and any(Path(log).exists() and target.samefile(log) for log in logs):
            raise QnlogError(f"{target} is one of the inputs, and would be overwritten. Choose another --out.")
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".qnlog-", dir=folder) as staging:
            for name, content in contents.items():
                (Path(staging) / name).write_bytes(content)
            for name in contents:
                (Path(staging) / name).replace(folder / name)
    except OSError as error:
        for each in created:
            with contextlib.suppress(OSError):
                each.rmdir()
        raise QnlogError(f"{folder} cannot be written to: {error.strerror}. Choose another --out.") from error
