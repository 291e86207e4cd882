"""One figure against its usual value."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log
from statistics import median

from qnlog.formatting import percent

# A smaller change is not worth a line, however sure.
_NOTABLE = 0.1
# Daily figures stray this far about once a year.
SPREADS_OUT = 3
# A median needs three days to ignore a bad one.
MIN_DAYS_FOR_A_MEDIAN = 3
# The standard deviation of a normal over its median deviation.
_SPREAD_OF_MEDIAN = 1.48
# Waits are correlated, so their mean is this many times less sure than a count.
RESPONSE_TIME_NOISE = 3


@dataclass(frozen=True)
class Shift:
    """`change` is `now` over `usual`, less 1. It is `notable` if over 10%, and beyond chance and the usual spread."""

    usual: float | None = None
    now: float | None = None
    change: float | None = None
    notable: bool = False

    def in_words(self, more: str = "more", less: str = "less") -> str:
        return f"{percent(abs(self.change or 0))} {more if (self.change or 0) > 0 else less}"


def shift_of(now: float | None, earlier: Sequence[float | None], chance: float) -> Shift:
    """Medians, so that a bad day does not become the usual."""
    values = [each for each in earlier if each]
    if not values or now is None:
        return Shift(median(values) if values else None, now)
    usual = median(values)
    deviation = median(abs(log(each / usual)) for each in values) if len(values) >= MIN_DAYS_FOR_A_MEDIAN else 0.0
    size = abs(log(now / usual)) if now > 0 else float("inf")
    is_sure = size > max(chance, SPREADS_OUT * _SPREAD_OF_MEDIAN * deviation)
    return Shift(usual, now, now / usual - 1, abs(now / usual - 1) > _NOTABLE and is_sure)
