"""Which words of routes are ids after all, such as users' names and slugs. Only many paths together can show that."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.ingest.naming.routes import EXTENSION, ID, VERSION
from qnlog.ingest.parse.values import as_numpy

# It stands for words that were found to vary, so that their place is still known to when more of them come.
VARIED = "{*}"
_ROUTE = re.compile(r"([A-Z]+ )?/")
_EXTENSION = re.compile(f"{EXTENSION}$", re.IGNORECASE)
_PREFIX = re.compile(f"api|rest|{VERSION}", re.IGNORECASE)
# A word that so few requests used is one of many, if there are many.
_RARE_BELOW = 5
# Programmers write no more routes than this in one place.
_MAX_VOCABULARY = 150
# Routes do different work and ids do the same, so among routes the word explains this share of the times' variance.
_MIN_SHARE_EXPLAINED = 0.25
_SAMPLE, _MAX_TEMPLATES = 2000, 20


@dataclass(frozen=True)
class _Place:
    """Up to `few` words are taken as written. Of more, a vocabulary leaves up to `rare_share` to the rare ones."""

    few: int
    rare_share: float


_AT_THE_TOP, _BELOW = _Place(40, 0.5), _Place(10, 0.1)


@dataclass(frozen=True)
class Usage:
    """A name's `jobs` that found their page, with the sum of the logarithms of their times, and of their squares."""

    name: str
    jobs: int
    logs: float
    squares: float


@dataclass
class _Route:
    usage: Usage
    method: str
    segments: list[str]

    def place(self, depth: int, is_top: bool) -> tuple[object, ...]:
        """Words after the same word are judged together, so that /a/users/ learns from /b/users/."""
        before = [each.replace(VARIED, ID) for each in self.segments[:depth]]
        if is_top or _PREFIX.fullmatch(before[-1]):
            return True, *before
        return False, *before[max((at for at, each in enumerate(before) if not each.startswith("{")), default=0) :]

    def form(self, depth: int) -> tuple[str, ...]:
        """All but the segment at that depth."""
        return self.method, _extension(self.segments[depth]), *self.segments[depth + 1 :]


def fold_routes(usages: Iterable[Usage]) -> dict[str, str]:
    """The new name of each route, with VARIED in place of the words that are ids."""
    routes = [
        _Route(each, found[1] or "", each.name[found.end() :].split("/"))
        for each in usages
        if (found := _ROUTE.match(each.name))
    ]
    beneath, depth = routes, 0
    # What every path begins with is no part of any route's own name.
    top = 0
    while beneath := [each for each in beneath if len(each.segments) > depth]:
        places = defaultdict(list)
        for route in beneath:
            places[route.place(depth, is_top=depth <= top)].append(route)
        for (is_top, *_), own in places.items():
            by_segment = _by_segment(own, depth)
            for word in _varying(by_segment, depth, _AT_THE_TOP if is_top else _BELOW):
                for route in by_segment[word]:
                    route.segments[depth] = VARIED + _extension(word)
        first, *others = _by_segment([each for each in beneath if len(each.segments) > depth + 1] or beneath, depth)
        # A collection, such as /users, has a plural for its name.
        top += depth == top and not others and not first.endswith(("s", "}"))
        depth += 1
    return {each.usage.name: f"{each.method}/{'/'.join(each.segments)}" for each in routes}


def thinned(names: pa.Array, jobs: Array) -> pa.Array:
    """The names, with most of the rare ones folded as a sample of them is. Judging each of a million would be slow."""
    is_rare = jobs < _RARE_BELOW
    if is_rare.sum() <= _SAMPLE:
        return names
    sample = names.take(np.flatnonzero(is_rare)[:: is_rare.sum() // _SAMPLE + 1]).to_pylist()
    templates = Counter(fold_routes(Usage(name, 1, 0, 0) for name in sample).values())
    for template, members in templates.most_common(_MAX_TEMPLATES):
        if members > _MAX_VOCABULARY / 3:
            # An id with an extension has a template of its own.
            pattern = "[^/.{]+".join(re.sub(r"[.${}]", r"\\\g<0>", part) for part in template.split(VARIED))
            fits = as_numpy(pc.match_substring_regex(names, f"^{pattern}$")) & is_rare
            names, is_rare = pc.if_else(pa.array(fits), template, names), is_rare & ~fits
    return names


def _jobs(group: list[_Route]) -> int:
    return sum(each.usage.jobs for each in group)


def _by_segment(routes: list[_Route], depth: int) -> dict[str, list[_Route]]:
    groups = defaultdict(list)
    for each in routes:
        groups[each.segments[depth]].append(each)
    return groups


def _extension(segment: str) -> str:
    return found[0].lower() if "." in segment and (found := _EXTENSION.search(segment)) else ""


def _varying(groups: dict[str, list[_Route]], depth: int, place: _Place) -> set[str]:
    """Those of the words in one place that are ids."""
    jobs = {segment: _jobs(group) for segment, group in groups.items()}
    words = {each for each in groups if each and not each.startswith("{")}
    varied = sum(count for segment, count in jobs.items() if segment.startswith(VARIED))
    if not varied and sum(jobs[word] > 0 for word in words) <= place.few:
        # Some ids have no digit by chance.
        of_ids = {each.form(depth) for key in groups.keys() - words if key and jobs[key] for each in groups[key]}
        return {word for word in words if jobs[word] < 2 and all(each.form(depth) in of_ids for each in groups[word])}
    common = {word for word in words if jobs[word] >= _RARE_BELOW}
    in_common = sum(jobs[word] for word in common)
    are_most = in_common >= (1 - place.rare_share) * (varied + sum(jobs[word] for word in words))
    if are_most and _is_a_vocabulary([groups[word] for word in common], depth, place):
        return words - common
    # Among ids, a route such as POST /users/login stands out by its form.
    forms = Counter(each.form(depth) for group in groups.values() for each in group)
    forms.update({each.form(depth): _RARE_BELOW for key in groups.keys() - words if key for each in groups[key]})
    return {word for word in words if word not in common or any(forms[each.form(depth)] > 2 for each in groups[word])}


def _is_a_vocabulary(groups: list[list[_Route]], depth: int, place: _Place) -> bool:
    if len(groups) <= place.few:
        return True
    followers = Counter(
        word
        for group in groups
        for word in {each.segments[depth + 1] for each in group if len(each.segments) > depth + 1}
        if word and not word.startswith("{")
    )
    lead_alike = max(followers.values(), default=0) > 3 / 4 * len(groups)
    return len(groups) <= _MAX_VOCABULARY and not lead_alike and _share_explained(groups) > _MIN_SHARE_EXPLAINED


def _share_explained(groups: list[list[_Route]]) -> float:
    """Of the variance of the times' logarithms, less what so many groups would explain by chance."""
    sums = [(_jobs(group), sum(each.usage.logs for each in group)) for group in groups]
    jobs, logs = sum(own for own, _ in sums), sum(own for _, own in sums)
    total = sum(each.usage.squares for group in groups for each in group) - logs**2 / jobs
    between = sum(own_logs**2 / own_jobs for own_jobs, own_logs in sums) - logs**2 / jobs
    return between / total - len(groups) / jobs if total > jobs * 1e-6 else 0.0
