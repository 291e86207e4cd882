"""Keeps score: each day is foretold from an earlier day's fit and its own load, and then compared with its log."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from math import hypot, log, log1p
from statistics import median

from qnlog.forecast.ask.day_fit import DayFit, chance_of, mean_load, measured_service
from qnlog.forecast.choose.trust import UNTESTED, Trust, TrustLevel
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.replay_check import LOST_WITHIN, Agreement, compared
from qnlog.forecast.methods.method import Loads
from qnlog.forecast.methods.no_limit import AS_SEEN
from qnlog.formatting import count, duration, known, percent, shorten
from qnlog.labels import Label
from qnlog.measure.devices.servers import ServersBasis
from qnlog.nightly.history import Record
from qnlog.nightly.memory import ESTIMATED
from qnlog.nightly.shift import SPREADS_OUT
from qnlog.thresholds import MEDIAN_DEVIATION

WITHIN = 0.1
_DAYS_IN_A_RECORD, _DAYS_BACK = 30, 14
# The part of a response time that more or less load adds or takes away is foretold to about this share of itself.
_DOUBT_IN_WAITS = 0.3
# With fewer days, a record says little of a system, or of how much it usually strays.
_MIN_DAYS = 7


class TrackStatus(Label):
    FORETOLD = "foretold"
    MISSED = "missed"
    NOT_POSSIBLE = "not_possible"


@dataclass(frozen=True)
class TrackRecord:
    """`utilization` is that of `device`. A day is `missed` by an error that chance does not explain: `miss`."""

    status: TrackStatus
    summary: str
    from_day: date | None = None
    load_ratio: float | None = None
    response_time: Agreement = Agreement()
    p95: Agreement = Agreement()
    lost: Agreement = Agreement()
    utilization: Agreement = Agreement()
    device: str | None = None
    miss: float | None = None
    record: str = ""


@dataclass(frozen=True)
class Score:
    """Of the last so many `days` that were foretold. `load_ratio` is the highest among those `within` 10%."""

    days: int
    within: int
    missed: int
    load_ratio: float

    @property
    def text(self) -> str:
        if not self.days:
            return "No day has been foretold yet."
        load = f", at up to {self.load_ratio:.1f} times the load" if self.load_ratio >= AS_SEEN else ""
        last = f"the last {self.days} days" if self.days > 1 else "1 day"
        return f"Response time was foretold within {percent(WITHIN)} on {self.within} of {last}{load}."


def score_of(history: Mapping[date, Record], day: date) -> Score:
    """Up to and including the day."""
    tracks = [track for each in sorted(history) if each <= day and (track := history[each].track)]
    tracks = [each for each in tracks if each.predicted or each.is_missed][-_DAYS_IN_A_RECORD:]
    within = [each for each in tracks if each.error is not None and abs(each.error) <= WITHIN]
    highest = max((each.load_ratio for each in within), default=0.0)
    return Score(len(tracks), len(within), sum(each.is_missed for each in tracks), highest)


def with_record(trust: Trust, score: Score, today: TrackRecord) -> Trust:
    """Other days are a sterner test than a backtest within one, so they can lower trust, or stand in for that test."""
    if score.days < _MIN_DAYS or trust.level in (TrustLevel.NONE, TrustLevel.LOW):
        return trust
    record = score.text[0].lower() + score.text[1:-1]
    if score.missed >= score.days / 3:
        return Trust(TrustLevel.LOW, f"the system changed on {score.missed} of the last {score.days} days")
    if score.within < 2 / 3 * score.days:
        return Trust(TrustLevel.MODERATE, record) if trust.level == TrustLevel.HIGH else trust
    is_proven = score.within >= 0.8 * score.days and score.load_ratio >= 1.2 and today.status == TrackStatus.FORETOLD
    return Trust(TrustLevel.HIGH, record) if is_proven and trust.reason == UNTESTED else trust


def keep_score(
    day: date, today: Record, seen: Observations, loads: Loads | None, history: Mapping[date, Record]
) -> TrackRecord:
    """A day that missed may have been one bad day, so the next is also tried against the day before that."""
    if loads is None:
        return _not_possible("it has too few timed jobs in balanced time")
    fits = {each: fit for each in sorted(history) if 0 < (day - each).days <= _DAYS_BACK and (fit := history[each].fit)}
    if not fits:
        return _not_possible(f"none of the {_DAYS_BACK} days before it has a fit")
    trial = _Trial(today, seen, loads, _usual_error(history, day))
    if not (usable := [each for each, fit in fits.items() if trial.can_use(fit, history[each])]):
        return _not_possible("the days before it showed no limit at their lighter load, or counted jobs otherwise")
    found = trial.run(latest := usable[-1], fits[latest], history[latest])
    track = history[latest].track
    if found.status == TrackStatus.MISSED and track and track.is_missed and track.from_day in usable:
        other = trial.run(track.from_day, fits[track.from_day], history[track.from_day])
        return other if other.status == TrackStatus.FORETOLD else found
    return found


def _not_possible(reason: str) -> TrackRecord:
    return TrackRecord(TrackStatus.NOT_POSSIBLE, f"The day could not be foretold, as {reason}.")


def _usual_error(history: Mapping[date, Record], day: date) -> float:
    """The standard deviation of the recent errors' logarithms. A real system strays more than its blocks show."""
    tracks = [history[each].track for each in sorted(history) if each < day]
    errors = [abs(log1p(each.error)) for each in tracks if each and each.error is not None][-_DAYS_IN_A_RECORD:]
    return median(errors) / MEDIAN_DEVIATION if len(errors) >= _MIN_DAYS else 0.0


def _cost_of_mix(today: Record, before: Record, fit: DayFit) -> float:
    """What today's mix of routes would have cost on the earlier day, over what its own did."""
    if not (today.routes and before.routes):
        return 1.0
    usual = before.mean_route_cost
    own = sum(
        each.jobs * (before.routes[name].cost if name in before.routes else usual)
        for name, each in today.routes.items()
    )
    change = own / today.jobs_by_route / usual - 1
    # Routes wait alike, so all of the difference between them is in their service.
    if any(each.includes_waiting for each in before.routes.values()):
        change *= (fit.measured.response_time or 0) / fit.bare_time
    return max(1 + change, WITHIN)


@dataclass(frozen=True)
class _Trial:
    today: Record
    seen: Observations
    loads: Loads
    usual_error: float

    def can_use(self, fit: DayFit, before: Record) -> bool:
        """A fit that saw no limit makes no claim about a heavier load that met one."""
        is_beyond = (
            fit.device is None and self.today.headroom is not None and mean_load(self.loads) > AS_SEEN * fit.load
        )
        return before.jobs_from == self.today.jobs_from and fit.is_closed != self.loads.is_open.all() and not is_beyond

    def run(self, from_day: date, fit: DayFit, before: Record) -> TrackRecord:
        cost, measured = _cost_of_mix(self.today, before, fit), measured_service(self.seen)
        foretold, flow = fit.foretell(self.loads, cost), self.seen.flow_at(fit.device)
        busy = known(self.seen.table["utilization"][flow.name]) if flow and flow.servers.is_capacity_known else None
        would_be = fit.utilization and fit.utilization * cost * self.seen.rates.throughput / fit.throughput
        track = TrackRecord(
            status=TrackStatus.FORETOLD,
            summary="",
            from_day=from_day,
            load_ratio=(ratio := mean_load(self.loads) / fit.load),
            response_time=(time := _compared(measured.response_time, foretold.response_time)),
            p95=_compared(measured.p95, foretold.p95),
            lost=_compared(measured.lost, foretold.lost),
            utilization=_compared(busy, would_be),
            device=fit.device,
        )
        source = f"{from_day}, at {ratio:.2f} times its load"
        if misses := dict([*self._misses_of_jobs(track, fit), *self._misses_of_pool(track, fit, before)]):
            text = f"The system changed since {source}: {', and '.join(misses)}."
            return replace(track, status=TrackStatus.MISSED, summary=text, miss=max(map(abs, misses.values())))
        if time.error is None:
            text = f"The day could not be foretold from {source}, as that would be an overload."
            return replace(track, status=TrackStatus.NOT_POSSIBLE, summary=text)
        text = f"Response time was foretold from {source}: {duration(time.predicted)} for {duration(time.measured)}"
        return replace(track, summary=f"{text}{', which chance can explain' * (abs(time.error) > WITHIN)}.")

    def _misses_of_jobs(self, track: TrackRecord, fit: DayFit) -> Iterator[tuple[str, float]]:
        """Says each error that is over 10% and beyond chance, and gives its size."""
        time, lost = track.response_time, track.lost
        if time.error is not None and time.predicted and abs(log1p(time.error)) > self._allowed(fit, time.predicted):
            yield f"response time was {duration(time.measured)} for a foretold {duration(time.predicted)}", time.error
        if lost.measured is None or lost.predicted is None:
            return
        if abs(lost.predicted - lost.measured) > LOST_WITHIN + _DOUBT_IN_WAITS * max(lost.measured, lost.predicted):
            yield f"{percent(lost.measured)} were lost for a foretold {percent(lost.predicted)}", lost.error or 1.0

    def _misses_of_pool(self, track: TrackRecord, fit: DayFit, before: Record) -> Iterator[tuple[str, float]]:
        now, then = (each.devices.get(fit.device or "") for each in (self.today, before))
        if not (now and then and fit.servers):
            return
        name, busy, had = shorten(fit.device or ""), track.utilization, f"where it had {count(fit.servers, 'server')}"
        # An estimated size may be off by a server or two, so there only the response time can tell.
        if now.servers_basis in ESTIMATED or fit.is_estimate:
            return
        chance = hypot(now.margin or 0, then.margin or 0) / 2
        if busy.error is not None and abs(busy.error) > max(WITHIN, SPREADS_OUT * chance):
            why = f", on {now.servers} {had}" if now.servers != fit.servers else ""
            yield f"{name} was {percent(busy.measured)} busy for a foretold {percent(busy.predicted)}{why}", busy.error
        if now.servers_basis == ServersBasis.LOWER_LIMIT and (at_work := now.servers_at_least or 0) > fit.servers:
            yield f"{name} had {at_work} at work, {had}", at_work / fit.servers - 1

    def _allowed(self, fit: DayFit, predicted: float) -> float:
        """The logarithm of the factor by which an unchanged system may differ from what was foretold."""
        fitted = fit.measured.response_time or predicted
        chance = max(hypot(chance_of(self.seen, self.loads), fit.chance), self.usual_error)
        return max(log1p(WITHIN), SPREADS_OUT * chance) + _DOUBT_IN_WAITS * abs(log(predicted / fitted))


def _compared(measured: float | None, predicted: float | None) -> Agreement:
    return Agreement(None, predicted) if measured is None else compared(measured, predicted)
