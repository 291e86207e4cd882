"""Scores qnlog's ceiling, and its mean response time under more load, on simulated systems whose truth is known.

python benchmarks/ceilings.py [--seed N] [--each N] [--only TEXT] [--keep FOLDER] [--processes 2]

A figure is right if it is close to the truth, or if a usefully narrow interval covers the truth. Any other figure is
wrong, as is every ceiling given for a system that has none. Withholding a figure is never wrong, but each family in
ceiling_families.py states how often it should be answered.
"""

import argparse
import math
import tempfile
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ceiling_families import FAMILIES, LOAD_FACTOR, Family

import qnlog

RIGHT, WITHHELD, WRONG = VERDICTS = "right", "withheld", "wrong"
# The mean is allowed more error, since near the ceiling it magnifies any error in the service time.
TOLERANCES = {"ceiling": 0.1, "mean": 0.2}
# An interval whose top is more than this many times its bottom is no help in planning, even if it covers the truth.
WIDEST_USEFUL_RATIO = 4


@dataclass(frozen=True)
class Answer:
    """What qnlog gave for one quantity, a key of `TOLERANCES`, beside the truth. An open end of an interval is None."""

    quantity: str
    value: float | None
    interval: Sequence[float | None] | None
    truth: float

    @property
    def verdict(self) -> str:
        if self.value is None:
            return WITHHELD
        if math.isinf(self.truth):
            return WRONG
        is_close = abs(self.value / self.truth - 1) <= TOLERANCES[self.quantity]
        return RIGHT if is_close or self.is_covered else WRONG

    @property
    def is_covered(self) -> bool:
        """Whether the interval holds the truth and is narrow enough to be of use."""
        if self.interval is None or None in self.interval:
            return False
        low, high = self.interval
        return low <= self.truth <= high and high <= WIDEST_USEFUL_RATIO * low

    def __str__(self) -> str:
        ends = " to ".join("open" if end is None else f"{end:.4g}" for end in self.interval or ())
        truth = "no limit" if math.isinf(self.truth) else f"{self.truth:.4g}"
        return f"{self.quantity} {self.value:.4g} ({ends or 'no interval'}), truth {truth}"


@dataclass(frozen=True)
class ScoredLog:
    """The answers for one log, and the level of trust that qnlog put in them."""

    name: str
    answers: list[Answer]
    trust: str


def score_log(family: Family, seed: int, folder: Path, number: int) -> ScoredLog:
    """Simulates one case, writes its log in `folder`, and analyzes that file as a user would."""
    case, path = family.case(seed, number), folder / f"{family.name}-{seed}-{number}.csv"
    case.log.to_csv(path, index=False)
    what_ifs = [] if case.mean is None else [f"load={LOAD_FACTOR}"]
    report = qnlog.analyze(path, what_if=what_ifs, **case.options).to_dict()
    bottleneck = report["bottleneck"]
    answers = [Answer("ceiling", bottleneck["max_throughput"], bottleneck["max_throughput_interval"], case.ceiling)]
    if case.mean is not None:
        # The report adds what-ifs of its own, and may have none at all where it gives no ceiling.
        asked = next((row for row in report["what_if"] if not row["suggested"]), {})
        answers.append(Answer("mean", asked.get("response_time"), asked.get("response_time_interval"), case.mean))
    return ScoredLog(path.name, answers, report["trust"]["level"])


def count_verdicts(logs: list[ScoredLog], quantity: str) -> Counter[str]:
    """Counts the verdicts on one quantity. The result is empty if that quantity was never asked for."""
    return Counter(answer.verdict for log in logs for answer in log.answers if answer.quantity == quantity)


def print_counts(name: str, logs: list[ScoredLog]) -> None:
    """Prints one line with the verdicts on each quantity that was asked for."""
    parts = [
        f"{quantity} " + ", ".join(f"{counts[verdict]:2} {verdict}" for verdict in VERDICTS)
        for quantity in TOLERANCES
        if (counts := count_verdicts(logs, quantity))
    ]
    print(f"{name:<34}{'; '.join(parts)}", flush=True)


def print_wrong_logs(logs: list[ScoredLog]) -> None:
    """Prints one line for each log that has a wrong answer."""
    for log in logs:
        if wrong := [str(answer) for answer in log.answers if answer.verdict == WRONG]:
            print(f"    {log.name}: {'; '.join(wrong)}; trust {log.trust}", flush=True)


def print_summary(scores: dict[Family, list[ScoredLog]]) -> None:
    """Prints the totals, the rate of wrong ceilings, and the families that were withheld too often."""
    every_log = [log for logs in scores.values() for log in logs]
    print()
    print_counts("total", every_log)
    wrong = count_verdicts(every_log, "ceiling")[WRONG]
    print(f"Wrong ceilings: {wrong} of {len(every_log)} logs ({wrong / len(every_log):.1%}).")
    shortfalls = []
    for family, logs in scores.items():
        allowed = round((1 - family.share_to_answer) * len(logs))
        for quantity in TOLERANCES:
            if (withheld := count_verdicts(logs, quantity)[WITHHELD]) > allowed:
                shortfalls.append(f"    {family.name}: {withheld} of {len(logs)} {quantity}s, with {allowed} allowed")
    print("\n".join(["Withheld too often:", *shortfalls]) if shortfalls else "No family was withheld too often.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="another seed gives other systems")
    parser.add_argument("--each", type=int, default=20, metavar="N", help="logs of each family")
    parser.add_argument("--only", default="", metavar="TEXT", help="only families with this in their name")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the logs in this folder")
    parser.add_argument("--processes", type=int, default=2, metavar="N", help="logs to work on at once")
    options = parser.parse_args()
    for name, least in (("seed", 0), ("each", 1), ("processes", 1)):
        if (given := getattr(options, name)) < least:
            parser.error(f"--{name} is {given}, and must be at least {least}.")
    families = [family for family in FAMILIES if options.only in family.name]
    if not families:
        parser.error(f'No family has "{options.only}" in its name: {", ".join(family.name for family in FAMILIES)}.')

    scores: dict[Family, list[ScoredLog]] = {}
    with ExitStack() as stack:
        folder = options.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        # One process needs no pool, and without one a debugger or a profiler sees the work.
        map_logs = map if options.processes == 1 else stack.enter_context(ProcessPoolExecutor(options.processes)).map
        for family in families:
            scores[family] = list(map_logs(partial(score_log, family, options.seed, folder), range(options.each)))
            print_counts(family.name, scores[family])
            print_wrong_logs(scores[family])
    print_summary(scores)


if __name__ == "__main__":
    main()
