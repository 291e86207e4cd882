"""What the passes over a log come to, in whichever order they took its rows."""

from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from qnlog.engine.kernels import each
from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.rows import Array, Kind
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Log
from qnlog.measure.devices.device_pass import Pairing
from qnlog.measure.devices.entry import Entries
from qnlog.measure.passes.premises import Premises
from qnlog.measure.passes.time_pass import TimePass
from qnlog.measure.time.sample import Detail
from qnlog.measure.time.sweeper import Swept
from qnlog.measure.visits.jobs import Jobs
from qnlog.measure.visits.users import Users, follow_users, spool_user_events
from qnlog.measure.visits.visit_pass import Followed, VisitFollower

# With fewer ids, counting jobs by them would leave out work that matters.
_MIN_SHARE_WITH_JOB_ID = 0.9
_EVENTS_IN_A_LONG_LOG = 1_000_000


@dataclass(frozen=True)
class Passed:
    """It has `jobs` if ids tell them, and else the `entries` by which to guess where they enter."""

    swept: Swept
    pairing: Pairing
    jobs: Jobs | None
    entries: Entries | None
    users: Users | None
    detail: Detail | None

    @classmethod
    def of(cls, premises: Premises, paired: Array, followed: Followed, timed: TimePass, user_events: Spool) -> Self:
        log, sampler = premises.log, followed.sampler
        if log.counts.sum() > _EVENTS_IN_A_LONG_LOG:
            give_back_freed_memory()
        swept = timed.sweeper.finish(max(log.last, int(premises.grid.edges[-1])))
        jobs = followed.jobs.as_jobs() if followed.jobs and are_jobs_known(log, followed) else None
        if not jobs:
            user_events.stored = []
        if not jobs and log.has_role("user"):
            only_system = np.arange(len(paired)) == log.system
            spool_user_events(log, only_system if only_system.any() else premises.profile.logs_ends, user_events)
        if sampler:
            sampler.take_intervals(swept.sampled)
        if sampler and not jobs:
            sampler.forget_jobs()
        in_flight = np.where(paired, followed.in_flight, [timed.initial.max(axis=0), np.zeros_like(paired)])
        return cls(
            swept=swept,
            pairing=Pairing(
                paired=paired,
                mismatched=premises.has_ids & ~paired,
                in_flight_at_start=in_flight[0],
                in_flight_at_end=in_flight[1],
                gained=timed.across.overtaking.places_gained(),
                sampled_stays=timed.across.overtaking.sampled_stays,
            ),
            jobs=jobs,
            entries=timed.across.entries,
            users=follow_users(user_events, premises.grid),
            detail=sampler.detail(log.devices, list(log.class_codes), premises.sample_share or 1.0)
            if sampler
            else None,
        )


def are_jobs_known(log: Log, followed: Followed) -> bool:
    ends = log.counts[:, [Kind.COMPLETION, Kind.DROP]].sum()
    return bool(ends and followed.jobs and followed.jobs.stays >= _MIN_SHARE_WITH_JOB_ID * ends)


def follow_broken(
    premises: Premises, follower: VisitFollower, followed: Followed, broken: Spool, assumed: Spool, user_events: Spool
) -> None:
    """Adds them to what was `followed`, which must have every whole visit."""
    kernel = partial(follower.follow_broken, premises.repairer(deepcopy(followed.whole)))
    for found in each("Repairing", kernel, broken.parts(), assumed, user_events):
        followed.merge(found)
