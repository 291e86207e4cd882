"""A model with no log, from its file to its result."""

import json
import os
import sys
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qnlog.errors import QnlogError, check_name
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.forecast import make_forecast
from qnlog.forecast.ask.sizing import Targets
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.methods.method import Answer
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.modelfile.model_reader import read_model
from qnlog.forecast.scenarios import parse_scenarios
from qnlog.model import Change, ModelError, MultiClass, Network, Solution, apply_changes
from qnlog.model.solver import as_one_class
from qnlog.options import Options
from qnlog.results import JobClass, ModelResult, System

_MAX_BYTES = 20 * 2**20
_SOLVED_COLUMNS = ("utilization", "throughput", "queue_length", "response_time", "residence_time")


def solve_model(source: Any, options: Options) -> ModelResult:
    is_file = isinstance(source, str | os.PathLike)
    name = ("standard input" if source == "-" else os.fspath(source)) if is_file else "the model"
    try:
        if isinstance(source, Network | MultiClass):
            fitted = FittedModel(source)
        else:
            fitted = read_model(_load(source, name) if is_file else source)
        fitted = _with_options(fitted, options, name)
        model = fitted.model
        networks = model.classes if isinstance(model, MultiClass) else {}
        devices = [device.name for device in model.devices]
        scenarios = parse_scenarios(options, devices, list(networks), name)
        asker = Asker(solver := Solver(fitted))
        forecast = make_forecast(asker, scenarios, Targets(options.target_response, options.goals))
    except (ModelError, QnlogError) as error:
        raise QnlogError(str(error) if is_file and _names_the_file(str(error), name) else f"{name}: {error}") from error

    def job_class(network: Network, own: Solution | None) -> JobClass:
        return JobClass(**vars(_system(network, own)), devices=_device_table(network, own, fitted.shown_servers))

    solution = solver.unchanged.solution if isinstance(solver.unchanged, Answer) else None
    network = solution.network if solution else as_one_class(model)
    return ModelResult(
        **vars(forecast),
        name=name,
        asker=asker,
        system=replace(_system(network, solution), users=forecast.baseline.users),
        devices=_device_table(network, solution, fitted.shown_servers),
        classes={key: job_class(each, solution.classes[key] if solution else None) for key, each in networks.items()},
    )


def _load(path: Any, name: str) -> object:
    try:
        with sys.stdin.buffer if path == "-" else Path(path).expanduser().open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise QnlogError(f"{name} cannot be read: {error.strerror}. Check the path.") from error
    if len(content) > _MAX_BYTES:
        raise QnlogError(
            f"{name} is over {_MAX_BYTES // 2**20} MB, too large for a model. For a log, use qnlog report."
        )
    try:
        text = content.decode(json.detect_encoding(content))
        is_json = text.lstrip().startswith("{") or name.lower().endswith(".json")
        return json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise QnlogError(
            f"{name} is not a model in TOML or JSON, saved as UTF-8: {error}. Correct it there."
        ) from error


def _without_repeats(pairs: list[tuple[str, object]]) -> Mapping[str, object]:
    table = dict(pairs)
    if len(table) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f'"{next(key for key in table if keys.count(key) > 1)}" is given twice')
    return table


def _with_options(fitted: FittedModel, options: Options, name: str) -> FittedModel:
    devices = [device.name for device in fitted.model.devices]
    for device in options.servers:
        check_name("--servers", name, "device", device, devices)
    changes = [Change("servers", servers, device) for device, servers in options.servers.items()]
    changes += [] if options.users is None else [Change("users", options.users)]
    changes += [] if options.think is None else [Change("think", options.think)]
    shown = {device: servers for device, servers in fitted.shown_servers.items() if device not in options.servers}
    return FittedModel(apply_changes(fitted.model, changes), shown)


def _system(network: Network, solution: Solution | None) -> System:
    is_open = network.users is None
    return System(
        completions=None,
        throughput=solution.throughput if solution else None,
        response_time=solution.response_time if solution else None,
        users=network.users,
        think_time=None if is_open else network.think_time,
        arrival_rate=network.arrival_rate if is_open else solution.throughput if solution else None,
    )


def _device_table(network: Network, solution: Solution | None, shown_servers: dict[str, int]) -> pd.DataFrame:
    """With no steady state, the utilization is what the arrivals ask for."""
    rows = {}
    for device in network.devices:
        found = vars(solution.devices[device.name]) if solution else dict.fromkeys(_SOLVED_COLUMNS, np.nan)
        asked = network.arrival_rate * device.demand_per_server or np.nan
        is_unknown = device.name in shown_servers
        rows[device.name] = {
            "kind": "load_dependent" if device.speeds else "queue" if device.servers or is_unknown else "delay",
            "servers": None if device.speeds else device.servers,
            **found,
            "utilization": np.nan if is_unknown else found["utilization"] if solution else asked,
            "service_time": device.service_time,
            "visit_ratio": device.visits,
            "demand": device.demand,
            "servers_basis": "lower_limit" if is_unknown else "given" if device.servers else "delay",
            "servers_at_least": shown_servers.get(device.name),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("device")
    return table.astype({"servers": "Int64", "servers_at_least": "Int64"})


def _names_the_file(message: str, name: str) -> bool:
    """A file may well be called `db`, like one of its devices."""
    return message.startswith((f"{name}:", f"{name} ")) or f": {name} has no " in message
