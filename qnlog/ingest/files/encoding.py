"""Text files as UTF-8, whatever their compression and encoding."""

import codecs
import errno
import re
import shlex
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from qnlog.engine.beside import ahead
from qnlog.errors import QnlogError
from qnlog.ingest.files.line_marks import REPACKED, LineMarker, Mark

_CHUNK_BYTES = 2**20
_COMPRESSION_BY_MARK = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY_FALLBACK = "qnlog-windows-1252"
# A record of type 0, and then the length and text of a version.
_GATLING_RUN = re.compile(rb"\x00\x00\x00\x00[\x05-\x20]\d\.\d+\.\d")
# Go's gob format begins with the names of a type and its fields.
_VEGETA_RESULT = re.compile(rb"(?s)\x06Result.{0,80}\x04Code.{0,40}\x07Latency")


def _read_as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_LEGACY_FALLBACK, _read_as_windows_1252)


@dataclass(frozen=True)
class TextFile:
    """`origin` is where another machine finds the same bytes. Between any `marks`, a block can be read by itself.

    A program's whole output `has_other_lines` than its log's. A copy has the time at which the file was `changed`.
    """

    path: Path
    compression: str | None
    note: str | None = None
    origin: str | None = None
    has_other_lines: bool = False
    marks: tuple[Mark, ...] = ()
    changed: float = 0.0

    def open(self) -> pa.NativeFile:
        return pa.input_stream(str(self.path), compression=self.compression)

    def chunks(self, size: int = _CHUNK_BYTES) -> Iterator[bytes]:
        with self.open() as stream:
            while chunk := stream.read(size):
                yield chunk

    @property
    def head(self) -> str:
        return next(self.chunks(), b"").decode("utf-8-sig", "ignore")


def text_file(path: Path) -> TextFile:
    with path.open("rb") as raw:
        mark = raw.read(4)
    compression = next((codec for own, codec in _COMPRESSION_BY_MARK.items() if mark.startswith(own)), None)
    return TextFile(path, compression, changed=path.stat().st_mtime)


def as_utf8(path: Path, name: str, scratch: Path, legacy: str | None) -> TextFile:
    """The file itself if it holds plain UTF-8, or else a copy at `scratch`. `legacy` is the code page to try."""
    file = text_file(path)
    try:
        head = next(file.chunks(), b"")
        encoding, ends_lines_with_returns = _encoding_of(head, name), b"\r" in head and b"\n" not in head
        marked = with_marks(file, scratch) if encoding == "utf-8" else None
        if marked and not ends_lines_with_returns:
            return marked
        is_legacy = encoding == "utf-8" and not marked
        encoding = legacy if legacy and is_legacy else encoding
        errors = _LEGACY_FALLBACK if encoding == "utf-8" else "replace"
        with scratch.open("w", encoding="utf-8", newline="") as copy:
            for text in codecs.iterdecode(file.chunks(), encoding, errors):
                copy.write(text.replace("\r", "\n") if ends_lines_with_returns else text)
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise QnlogError(f"{name} cannot be read to its end ({error}). Give a complete copy of it.") from error
    note = f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, pass --encoding NAME."
    return copy_of(file, scratch, note if is_legacy and not legacy else None)


def copy_of(file: TextFile, path: Path, note: str | None) -> TextFile:
    """For plain UTF-8 that has been made from the file."""
    copy = TextFile(path, None, note, changed=file.changed)
    return with_marks(copy, path) or copy


def with_marks(file: TextFile, scratch: Path) -> TextFile | None:
    """None unless it is UTF-8. A compressed file can only be read from its start, so it is repacked at `scratch`."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with scratch.open("wb") if file.compression else nullcontext() as copy:
        marker = LineMarker(copy)
        try:
            for chunk in ahead(file.chunks(marker.chunk_bytes)):
                marker.add(chunk)
                if decoder.getstate()[0] or not chunk.isascii():
                    decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
        if copy and copy.tell():
            file = replace(file, path=scratch, compression=REPACKED)
    return replace(file, marks=marker.marks())


def _encoding_of(head: bytes, name: str) -> str:
    for mark, encoding in _ENCODING_BY_MARK.items():
        if head.startswith(mark):
            return encoding
    head = head[:4096]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 and min(even_zeros, odd_zeros) < len(head) / 100:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if head.startswith(b"PK\x03\x04"):
        raise QnlogError(f"{name} is a zip archive, or a spreadsheet that is not .xlsx. Save it as CSV, or unpack it.")
    if _GATLING_RUN.match(head):
        raise QnlogError(
            f"{name} is the binary log of Gatling 3.12 or later, whose layout is not published. Run the test with "
            "Gatling 3.11 or earlier, which writes text, or give the server's own access log of the run."
        )
    if _VEGETA_RESULT.search(head):
        convert = f"vegeta encode --to json {shlex.quote(name)} > results.json"
        raise QnlogError(f"{name} is Vegeta's binary format. Give it as JSON, which this writes: {convert}")
    if sum(byte < 9 or 13 < byte < 26 for byte in head) > max(1, len(head) / 50):
        raise QnlogError(
            f"{name} holds binary data from its start, and is not Parquet. Give a text, CSV or Parquet log."
        )
    return "utf-8"
