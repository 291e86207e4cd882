"""A service: its replicas, their workers, and how calls are shared among them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from qnlog.model.exceptions import MAX_SERVERS, ModelError, check_count, check_number


class Balancing(StrEnum):
    """How a call finds its replica."""

    RANDOM = "random"
    IN_TURN = "in_turn"
    LEAST_BUSY = "least_busy"
    AS_GIVEN = "as_given"


@dataclass(frozen=True)
class Service:
    """`servers` is a count of workers, or one count for each replica, or None for no limit.

    Each replica has its own queue. A worker is held until its call ends, and for `wrap_up_time` after that. In a
    service that `is_async`, it is held only for as long as the call's own work takes.
    """

    name: str
    servers: int | Sequence[int] | None = 1
    balancing: str = Balancing.RANDOM
    wrap_up_time: float = 0.0
    is_async: bool = False

    def __post_init__(self) -> None:
        key = f"services.{self.name}"
        if self.balancing not in list(Balancing):
            raise ModelError(f'{key}.balancing = "{self.balancing}" will not do. Give one of {", ".join(Balancing)}.')
        if self.servers is not None and not self.pools:
            raise ModelError(f"{key}.servers has no replica. Give at least one count, or None for no limit.")
        for size in self.pools:
            check_count(f"{key}.servers", size, 1, MAX_SERVERS)
        check_number(f"{key}.wrap_up_time", self.wrap_up_time)

    @property
    def pools(self) -> tuple[int, ...]:
        """The workers of each replica. It is empty if there is no limit."""
        if self.servers is None:
            return ()
        return tuple(self.servers) if isinstance(self.servers, Iterable) else (self.servers,)
