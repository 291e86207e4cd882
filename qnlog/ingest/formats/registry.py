"""Every format that qnlog reads. Detection, `--format`, `--map`, `--help` and `init` all go by this list."""

from collections.abc import Mapping

from qnlog.errors import QnlogError, suggest
from qnlog.ingest.by_values.roles import find_layout
from qnlog.ingest.formats import (
    any_lines,
    apache,
    artillery,
    gatling,
    haproxy,
    jaeger,
    jmeter,
    k6,
    known_servers,
    load_generators,
    locust,
    metrics,
    nginx,
    otlp,
    postgresql,
    prometheus,
    sacct,
    sadf,
    series,
    swf,
    vmstat,
    w3c,
    zipkin,
)
from qnlog.ingest.formats.format import Format
from qnlog.ingest.log import Shape, SourceFile
from qnlog.ingest.parse.vocabulary import SAMPLE_COLUMNS, SPAN_COLUMNS, USUAL_COLUMNS
from qnlog.ingest.shapes import samples, spans

# These three are any table at all, by what a row holds.
TABLE = Format("table", find_layout, columns=USUAL_COLUMNS)
SAMPLES = Format("samples", samples.lay_out, columns=SAMPLE_COLUMNS, holds_counters=True, can_be_asked_for=False)
SPANS = Format("spans", spans.lay_out, columns=SPAN_COLUMNS)

METRICS = (metrics.FORMAT, prometheus.FORMAT)

# Where several recognize a file, the first has it.
FORMATS = {
    each.name: each
    for each in (
        series.FORMAT,
        haproxy.FORMAT,
        known_servers.TRAEFIK,
        known_servers.GUNICORN,
        known_servers.MORGAN,
        nginx.FORMAT,
        apache.FORMAT,
        known_servers.ENVOY,
        known_servers.CADDY,
        known_servers.AWS,
        known_servers.GOOGLE_CLOUD,
        known_servers.PINO,
        w3c.FORMAT,
        postgresql.FORMAT,
        load_generators.PGBENCH,
        load_generators.APACHE_BENCH,
        load_generators.HEY,
        load_generators.VEGETA,
        artillery.FORMAT,
        jmeter.FORMAT,
        k6.FORMAT,
        gatling.FORMAT,
        locust.FORMAT,
        otlp.FORMAT,
        jaeger.FORMAT,
        zipkin.FORMAT,
        SPANS,
        sacct.FORMAT,
        swf.FORMAT,
        sadf.FORMAT,
        vmstat.FORMAT,
        prometheus.FORMAT,
        metrics.FORMAT,
        SAMPLES,
        any_lines.FORMAT,
        TABLE,
    )
}
FORMAT_NAMES = [name for name, each in FORMATS.items() if each.can_be_asked_for]
# Any format of visits may have a column that says what each job is.
NAME = "name"
ROLES = [*{role: None for each in (TABLE, SAMPLES, *FORMATS.values()) for role in each.columns}, NAME]


def check_format(name: str | None) -> None:
    if name and name not in FORMAT_NAMES:
        raise QnlogError(f'--format: "{name}" is not a format. {suggest(name, FORMAT_NAMES)}')


def check_roles(mapped: Mapping[str, str]) -> None:
    for role in mapped:
        if role not in ROLES:
            raise QnlogError(f'--map: "{role}" is not a role. {suggest(role, ROLES)}')


def format_to_ask_for(file: SourceFile) -> str:
    """The value of `--format` that reads the file as it was read."""
    return file.format if file.format in FORMAT_NAMES else SPANS.name if file.shape == Shape.SPAN else TABLE.name
