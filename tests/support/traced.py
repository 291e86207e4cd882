"""Simulated traces, and what is measured of them."""

from functools import cache

from simpy_calls import Run, Service

from qnlog.measuring import read_and_measure
from qnlog.options import make_options

# A front of 8 holds each worker while it calls a backend of 3.
NESTED = {"front": Service(8, 0.15, ({"back": 1},)), "back": Service(3, 0.1)}


def traces(services, rate, requests=1200, **settings):
    return Run(services, spans=[], **settings).open(rate, requests).table()


@cache
def nested():
    return traces(NESTED, 19, 2000)


def measured(table, **options):
    return read_and_measure(table, make_options(**options)).measurement


def pools(table, **options):
    return {each.name: each for each in measured(table, **options).calls.pools}
