"""What stands in the place of a model or an answer that the log does not support."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Refusal:
    """`reason` follows "as" in a sentence. It `is_refuted` if the log speaks against it, and is not just silent."""

    reason: str
    is_refuted: bool = False
