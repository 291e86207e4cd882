"""Services that call each other, in SimPy. It shares no code with qnlog, and writes spans as a tracer would."""

import itertools
import math
import random
from dataclasses import dataclass, field, replace

import pandas as pd
import simpy

EPOCH_NS = 1_772_409_600 * 10**9
COLUMNS = [
    "trace_id",
    "span_id",
    "parent_span_id",
    "service",
    "instance",
    "kind",
    "start",
    "end",
    "status",
    "peer.service",
]


@dataclass(frozen=True)
class Service:
    """`stages` are done in turn, and the callees of each are called at once. Each callee has its chance of a call.

    `work` is the mean of a gamma distribution with that `shape`. An untraced service writes no spans.
    """

    workers: int | None
    work: float
    stages: tuple[dict[str, float], ...] = ()
    replicas: int = 1
    shape: float = 2.0
    balancing: str = "random"
    weights: tuple[float, ...] | None = None
    is_traced: bool = True
    is_async: bool = False


@dataclass
class Run:
    """The first of the `services` is the entry. A client waits `timeout` for each of its `tries`."""

    services: dict[str, Service]
    seed: int = 0
    transit: float = 0.0005
    wrap_up: float = 0.0005
    timeout: float | None = None
    tries: int = 1
    spans: list[tuple] | None = None
    done: list[tuple[float, float, bool]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.env, self.random, self.ids = simpy.Environment(), random.Random(self.seed), itertools.count(1)
        self.pools = {
            name: [simpy.Resource(self.env, each.workers or math.inf) for _ in range(each.replicas)]
            for name, each in self.services.items()
        }
        self.turns = {name: itertools.cycle(range(each.replicas)) for name, each in self.services.items()}
        self.held = dict.fromkeys(self.services, 0.0)

    def plan(self, name: str, draw: random.Random) -> tuple:
        """Draws a call's work and its own calls beforehand, so that runs with one seed have the same requests."""
        own = self.services[name]
        stages = [[self.plan(to, draw) for to, chance in each.items() if draw.random() < chance] for each in own.stages]
        return name, draw.gammavariate(own.shape, own.work / own.shape), stages

    def record(self, *span: object) -> None:
        if self.spans is not None:
            self.spans.append(span)

    def replica_for(self, name: str) -> int:
        own, pools = self.services[name], self.pools[name]
        if own.balancing == "in_turn":
            return next(self.turns[name])
        if own.balancing == "least_busy":
            return min(
                range(own.replicas), key=lambda at: (pools[at].count + len(pools[at].queue), self.random.random())
            )
        return self.random.choices(range(own.replicas), own.weights)[0]

    def call(self, trace: int, parent: int | None, caller: tuple[str, str], plan: tuple, timeout: float | None = None):
        span, start = next(self.ids), self.env.now
        served = self.env.process(self.serve(trace, span, plan))
        yield served if timeout is None else served | self.env.timeout(timeout)
        self.record(
            trace, span, parent, *caller, "CLIENT", start, self.env.now, "" if served.triggered else "timeout", plan[0]
        )
        return served.triggered

    def serve(self, trace: int, parent: int, plan: tuple):
        (name, work, stages), env = plan, self.env
        own, span = self.services[name], next(self.ids)
        way = self.transit * own.is_traced
        yield env.timeout(way * (0.5 + self.random.expovariate(2)))
        pool = self.pools[name][replica := self.replica_for(name)]
        yield (worker := pool.request())
        start, host = env.now, (name, f"{name}-{replica}")
        for number, stage in enumerate([*stages, []]):
            if own.is_async and number:
                yield (worker := pool.request())
            yield env.timeout(work / (len(stages) + 1))
            if own.is_async:
                pool.release(worker)
            if stage:
                yield env.all_of([env.process(self.call(trace, span, host, each)) for each in stage])
        if own.is_traced:
            self.record(trace, span, parent, *host, "SERVER", start, env.now, "", "")
        self.held[name] += env.now - start
        if not own.is_async:
            env.timeout(self.wrap_up * own.is_traced).callbacks.append(lambda _: pool.release(worker))
        yield env.timeout(way * (0.5 + self.random.expovariate(2)))

    def request(self, number: int):
        plan = self.plan(next(iter(self.services)), random.Random(self.seed * 10**7 + number))
        start, span, client = self.env.now, next(self.ids), ("client", "client-0")
        for _ in range(self.tries):
            if is_answered := (yield from self.call(number, span, client, plan, self.timeout)):
                break
        self.record(number, span, None, *client, "INTERNAL", start, self.env.now, "" if is_answered else "error", "")
        self.done.append((self.env.now, self.env.now - start, is_answered))

    def open(self, rate: float, requests: int) -> "Run":
        def arrivals():
            for number in range(1, requests + 1):
                yield self.env.timeout(self.random.expovariate(rate))
                self.env.process(self.request(number))

        self.env.process(arrivals())
        self.env.run()
        return self

    def closed(self, users: int, requests: int, think_time: float = 0.0) -> "Run":
        def user(numbers):
            for number in numbers:
                yield self.env.timeout(think_time and self.random.expovariate(1 / think_time))
                yield from self.request(number)

        numbers = iter(range(1, requests + 1))
        for _ in range(users):
            self.env.process(user(numbers))
        self.env.run()
        return self

    @property
    def mean(self) -> float:
        times = [seconds for _, seconds, is_answered in self.done if is_answered]
        return sum(times) / len(times)

    def table(self, skew: dict[str, float] | None = None) -> pd.DataFrame:
        """`skew` is how far each instance's clock is ahead, in seconds."""
        table = pd.DataFrame(self.spans, columns=COLUMNS).astype({"parent_span_id": "Int64"})
        ahead = table["instance"].map(skew or {}).astype(float).fillna(0)
        return table.assign(
            **{each: ((table[each] + ahead) * 1e9).astype("int64") + EPOCH_NS for each in ("start", "end")}
        )


def saturated(services: dict[str, Service], requests: int, seed: int = 0) -> tuple[float, dict[str, float]]:
    """Returns the throughput with far more users than workers, and how full each pool is then."""
    workers = {name: (each.workers or 0) * each.replicas for name, each in services.items()}
    users = 5 * sum(workers.values())
    run = Run(services, seed).closed(users, requests + 3 * users)
    throughput = requests / (run.done[2 * users + requests][0] - run.done[2 * users][0])
    return throughput, {
        name: run.held[name] / len(run.done) * throughput / size for name, size in workers.items() if size
    }


def grown(services: dict[str, Service], name: str) -> dict[str, Service]:
    return services | {name: replace(services[name], workers=math.ceil(1.5 * services[name].workers))}


def random_graph(seed: int) -> dict[str, Service]:
    """Has 3 to 8 services, up to 4 deep. With no waiting, 40 requests a second fill 35 to 100% of each pool."""
    draw = random.Random(seed)
    names, depth, callees = [f"s{number}" for number in range(draw.randint(3, 8))], {"s0": 1}, {}
    for number, name in enumerate(names[1:], 1):
        above = [each for each in names[:number] if depth[each] < 4]
        callers = draw.sample(above, min(draw.choice([1, 1, 1, 2]), len(above)))
        depth[name] = max(depth[each] for each in callers) + 1
        for each in callers:
            callees.setdefault(each, {})[name] = draw.choice([1, 1, 1, 0.5])
    services = {}
    for name in names:
        own = callees.get(name, {})
        services[name] = Service(
            workers=None,
            work=draw.uniform(0.02, 0.15),
            stages=(own,) if draw.random() < 0.5 and own else tuple({to: chance} for to, chance in own.items()),
            replicas=draw.choice([1, 1, 2, 3]),
            shape=draw.choice([0.7, 1, 2, 4]),
            balancing=draw.choice(["random", "in_turn"]),
        )
    held = Run(services, seed).open(1, 500).held
    return {
        name: replace(each, workers=max(round(40 * held[name] / 500 / draw.uniform(0.35, 1) / each.replicas), 1))
        for name, each in services.items()
    }
