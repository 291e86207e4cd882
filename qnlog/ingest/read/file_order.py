"""The order in which to read the splits of several files, so that their rows come nearly in time order."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import NEVER, NONE
from qnlog.ingest.table.log_builder import TimeRange
from qnlog.ingest.table.raw_table import Split


@dataclass
class _Progress:
    """Splits are begun some way ahead of those that have been read."""

    reached: int
    last: int
    share_begun: float = 0.0
    share_read: float = 0.0
    splits_under_way: int = 0

    @property
    def expected(self) -> float:
        """The time at which its next split is likely to begin."""
        under_way = (self.share_begun - self.share_read) / (1 - self.share_read) if self.share_read < 1 else 0
        return self.reached + max(self.last - self.reached, 0) * under_way


class FileOrder:
    """`ranges` are the times that the files seem to cover. One that is not known is (NEVER, NONE), and comes first."""

    def __init__(self, ranges: Sequence[TimeRange]) -> None:
        self.ranges = ranges
        self._files = {number: _Progress(min(first, last), last) for number, (first, last) in enumerate(ranges)}
        self._with_more = set(self._files)

    @classmethod
    def as_named(cls, files: int) -> "FileOrder":
        return cls([(NEVER, NONE)] * files)

    @property
    def files_at_once(self) -> int:
        """The most that cover the middle of any one. It is one for rotated files, though their ends may overlap."""
        first, last = np.array(self.ranges).T
        middles = (first // 2 + last // 2)[first < last]
        return max((int(((first <= middle) & (middle < last)).sum()) for middle in middles), default=1)

    @property
    def horizon(self) -> int:
        """The time up to which every file has been read."""
        return min((each.reached for each in self._files.values()), default=NEVER)

    def turns(self, splits: Sequence[Iterable[Split]]) -> Iterator[tuple[int, Split]]:
        """Each split, with its file's number. The next is from the file that is furthest behind."""
        coming = [_with_last_marked(each) for each in splits]
        while self._with_more:
            number = min(self._with_more, key=lambda each: (self._files[each].expected, each))
            split, is_last = next(coming[number], (None, True))
            if is_last:
                self._with_more.remove(number)
            if split is None:
                del self._files[number]
                continue
            self._files[number].share_begun += split.share
            self._files[number].splits_under_way += 1
            yield number, split

    def note_read(self, number: int, share: float, last: int) -> None:
        """`last` is the latest time in the split."""
        file = self._files[number]
        file.share_read, file.splits_under_way = file.share_read + share, file.splits_under_way - 1
        file.reached = max(file.reached, min(last, file.last))
        if not file.splits_under_way and number not in self._with_more:
            del self._files[number]


def _with_last_marked(splits: Iterable[Split]) -> Iterator[tuple[Split, bool]]:
    coming = next(rest := iter(splits), None)
    while split := coming:
        yield split, (coming := next(rest, None)) is None
