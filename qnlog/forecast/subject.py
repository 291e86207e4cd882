"""What predictions are made from."""

from dataclasses import dataclass, field

from qnlog.model.network import Model


@dataclass(frozen=True)
class Subject:
    """Without a `model`, `obstacle` says why; and `class_obstacle` says why a log's classes are blended in it.

    A device of unknown capacity is a delay in the model; `shown_servers` has the most that it was seen to use.
    `load` is the throughput at which to state utilization, if not the model's own.
    """

    model: Model | None = None
    shown_servers: dict[str, int] = field(default_factory=dict)
    load: float | None = None
    obstacle: str | None = None
    class_obstacle: str | None = None
