"""Gathers a log's `Detail` from the visits, jobs and intervals that pass by."""

from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.beside import Beside
from qnlog.engine.numbering import Numbering
from qnlog.engine.rows import NONE, SECOND, Array, Rows, concatenate, only, order_by, size, take, with_usual_columns
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.sample import RUNS, Detail, Runs
from qnlog.measure.time.stay_counts import StayCounts
from qnlog.measure.time.tally import TimeSums, add_time

# The column of the time by which a row was chosen.
_HELD_AT = "held_at"
_LEVEL_COLUMNS = ("time", "present", "serving", "arrivals", "completions", "present_after")


class Sampler:
    """It keeps the rows of a `share` of the period, unless it `keeps_no_rows`.

    Each kernel fills a blank, and they merge. The visits at the device `whole` are whole jobs.
    """

    def __init__(self, grid: Grid, devices: int, share: float, keeps_no_rows: bool, whole: int | None) -> None:
        self._grid, self._devices, self.share, self._keeps_no_rows = grid, devices, share, keeps_no_rows
        self.runs = Runs.of(grid, 0 if keeps_no_rows else share)
        self._batches: dict[str, list[Rows]] = defaultdict(list)
        self._routes: Counter[tuple[int, int]] = Counter()
        # A place for whole jobs, and then for each device one for its stays and one for its waits.
        self._counts, self._times = np.zeros(2 * devices + 1, np.int64), TimeSums(2 * devices + 1)
        self._whole, self._of_visits, self._of_jobs = whole, StayCounts.of(grid), StayCounts.of(grid)

    def blank(self) -> "Sampler":
        return Sampler(self._grid, self._devices, self.share, self._keeps_no_rows, self._whole)

    def merge(self, later: "Sampler") -> None:
        """The other may know only the first of its devices, and so have taken one's visits for whole jobs."""
        for key, batches in later._batches.items():
            self._batches[key] += batches
        self._routes.update(later._routes)
        self._counts[known := slice(len(later._counts))] += later._counts
        self._times.merge(later._times, known)
        if later._whole == self._whole:
            self._of_visits.counts[:] += later._of_visits.counts
        self._of_jobs.counts[:] += later._of_jobs.counts

    def _keep(self, key: str, rows: Rows, times: Array, also: Array | bool = False) -> None:
        if (kept := self.runs.hold(times) | also).any():
            self._batches[key].append(take(rows | {_HELD_AT: times}, kept))

    def take_intervals(self, batches: list[Rows]) -> None:
        """Those that the sweep found within the `runs`. The list is left empty."""
        self._batches["levels"] += [rows | {_HELD_AT: rows["time"]} for rows in batches]
        batches.clear()

    def add_visits(self, visits: Rows) -> None:
        """Takes whole visits."""
        rows = {name: visits[name] for name in ("device", "arrival", "start", "end")}
        self._keep("visits", rows, np.where(visits["arrival"] == NONE, visits["start"], visits["arrival"]))
        _add_stays(self._counts, self._times.parts, self.runs, *rows.values())
        if self._whole is not None:
            own = only(
                rows, (rows["device"] == self._whole) & (rows["arrival"] != NONE) & self.runs.in_period(rows["end"])
            )
            self._of_visits.add(own["arrival"], own["end"])

    def add_for_replay(self, visits: Rows, begin: Array) -> None:
        """Takes repaired visits."""
        self._keep(
            "replay", with_usual_columns(visits), begin, (begin < self.runs.start) & (visits["end"] > self.runs.start)
        )

    def add_jobs(self, begin: Array, end: Array, is_whole: Array) -> None:
        self._keep("jobs", {"begin": begin, "end": np.where(is_whole, end, NONE)}, begin)
        stays = (end - begin)[is_counted := is_whole & self.runs.in_period(end)]
        self._of_jobs.add(begin[is_counted], end[is_counted])
        self._counts[0] += len(stays)
        self._times.add(np.zeros(len(stays), np.int64), stays)

    def add_moves(self, moves: Rows) -> None:
        pairs = (moves["source"] + 1) * (self._devices + 1) + moves["target"] + 1
        numbering = Numbering.with_room(min(len(pairs), (self._devices + 1) ** 2))
        jobs = np.bincount(numbering.numbers(only({"pair": pairs}, self.runs.in_period(moves["time"]))["pair"]))
        sources, targets = (np.array(np.divmod(numbering.met, self._devices + 1)) - 1).tolist()
        self._routes.update(dict(zip(zip(sources, targets, strict=True), jobs.tolist(), strict=True)))
        self._keep("moves", moves, moves["time"])

    def forget_jobs(self) -> None:
        self._batches["jobs"], self._batches["moves"], self._routes = [], [], Counter()
        self._counts[0], self._times.parts[:, 0], self._of_jobs.counts[:] = 0, 0, 0

    def detail(self, names: list[str], class_names: list[str], share: float) -> Detail:
        """Of the `share` that is wanted, which may be less than was kept. It uses up the rows."""
        runs = Runs.of(self._grid, share)

        def joined(key: str, *order: str) -> Rows | None:
            batches = self._batches.pop(key, [])
            for place, rows in enumerate(batches):
                times = rows.pop(_HELD_AT)
                batches[place] = only(rows, runs.hold(times) | (times < runs.start)) if share < self.share else rows
            rows = concatenate(batches) if batches else {}
            batches.clear()
            return take(rows, order_by(*(rows[name] for name in order))) if rows and size(rows) else None

        def by_name(rows: Rows | None) -> dict[str, Rows]:
            bounds = np.searchsorted(rows["device"], np.arange(len(names) + 1)) if rows else ()
            own = zip(names, pairwise(bounds), strict=False)
            return {name: take(rows, slice(first, end)) for name, (first, end) in own if rows and end > first}

        with Beside() as beside:
            replayed = beside.start(joined, "replay", "arrival", "start", "end", "device", "dropped", "job")
            moved = beside.start(joined, "moves", "time", "source", "target", "history")
            if levels := joined("levels", "device"):
                levels |= {name: levels[name].astype(np.int64, copy=False) for name in _LEVEL_COLUMNS}
                levels["seconds"] = levels.pop("nanoseconds") / SECOND
            visits = joined("visits", "device", "arrival", "start", "end")
            moves, for_replay = moved.result(), replayed.result()
        sums = list(zip(self._counts.tolist(), (self._times.nanoseconds / SECOND).tolist(), strict=True))
        return Detail(
            names=names,
            class_names=class_names,
            share=share,
            run_starts=runs.start + runs.stride * np.arange(RUNS if share < 1 else 1),
            run_length=runs.length,
            levels=by_name(levels),
            visits=by_name(visits),
            jobs=joined("jobs", "begin", "end"),
            moves=moves,
            routes=Counter(dict(sorted(self._routes.items()))),
            stays=dict(zip(names, sums[1::2], strict=True)),
            waits=dict(zip(names, sums[2::2], strict=True)),
            job_stays=sums[0],
            for_replay=for_replay,
            stay_counts=None
            if self._keeps_no_rows
            else self._of_visits
            if self._of_visits.counts.any()
            else self._of_jobs,
        )


@compiled(fills=2)
def _add_stays(
    counts: Array, times: Array, runs: Runs, device: Array, arrival: Array, start: Array, end: Array
) -> None:
    for row in range(len(device)):
        if runs.start <= end[row] <= runs.last and arrival[row] != NONE:
            place = 2 * device[row] + 1
            counts[place] += 1
            add_time(times, place, end[row] - arrival[row], 1)
            if start[row] != NONE:
                counts[place + 1] += 1
                add_time(times, place + 1, start[row] - arrival[row], 1)
