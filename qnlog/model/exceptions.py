"""What the model library raises."""

import math
from numbers import Real

MAX_USERS = 1_000_000
MAX_SERVERS = 100_000
MAX_REPLICAS, MAX_TRIES = 1000, 20
# A load that is saturation but for rounding would otherwise get a response time of centuries.
SATURATED = 1 - 1e-12
_LARGEST, _SMALLEST = 1e15, 1e-30


class ModelError(ValueError):
    """A model that cannot be solved as given. The message names the key."""


class UnstableError(ModelError):
    """Work arrives faster than `device` can serve it, so there is no steady state. `utilization` is 1 or more."""

    def __init__(self, device: str, utilization: float) -> None:
        super().__init__(device, utilization)
        self.device, self.utilization = device, utilization

    def __str__(self) -> str:
        return f"unstable: the load needs {self.utilization:.0%} of {self.device}, so its backlog grows without end."


def check_number(key: str, value: object, positive: bool = False) -> float:
    number = _as_float(value)
    if not (_SMALLEST <= number <= _LARGEST or (number == 0 and not positive)):
        least = "above 0" if positive else "from 0"
        raise ModelError(f"{key} = {value!r:.40} will not do. Give a number {least} up to 1e15.")
    return number


def check_count(key: str, value: object, least: int, most: int) -> int:
    number = _as_float(value)
    if not (least <= number <= most and number.is_integer()):
        raise ModelError(f"{key} = {value!r:.40} will not do. Give a whole number from {least} to {most:,}.")
    return int(number)


def _as_float(value: object) -> float:
    """NaN for what is no number, a truth value, or an integer too large for a float."""
    is_modest = not isinstance(value, bool) and not (isinstance(value, int) and value.bit_length() > 64)
    return float(value) if is_modest and isinstance(value, Real) else math.nan
