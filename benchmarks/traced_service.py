"""A Flask service for `real_calls.py`, traced by OpenTelemetry's SDK and its own instrumentation.

The environment gives its `NAME`, its mean `WORK` in seconds, the `CALLS` that it makes, and a folder for `SPANS`. Its
work is sleeping, so that one machine can stand for several.
"""

import json
import os
import random
import time
from pathlib import Path

import flask
import requests
from google.protobuf.json_format import MessageToDict
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.instrumentation.requests import RequestsInstrumentor
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult


class FileExporter(SpanExporter):
    def __init__(self, path: Path) -> None:
        self.path = path

    def export(self, spans) -> SpanExportResult:
        with self.path.open("a") as file:
            file.write(json.dumps(MessageToDict(encode_spans(spans))) + "\n")
        return SpanExportResult.SUCCESS


def start_tracing(name: str, exporter: FileExporter) -> TracerProvider:
    provider = TracerProvider(resource=Resource.create({"service.name": name}))
    provider.add_span_processor(BatchSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    RequestsInstrumentor().instrument()
    return provider


def get(url: str) -> None:
    with requests.Session() as session:
        # No proxy of the machine's may come between two ports of loopback.
        session.trust_env = False
        session.get(url, timeout=120).raise_for_status()


def make_app() -> flask.Flask:
    start_tracing(os.environ["NAME"], FileExporter(Path(os.environ["SPANS"], f"{os.getpid()}.jsonl")))
    app, work, calls = flask.Flask(__name__), float(os.environ["WORK"]), json.loads(os.environ["CALLS"])
    FlaskInstrumentor().instrument_app(app)

    @app.get("/work")
    def serve() -> str:
        time.sleep(random.gammavariate(2, work / 2))
        for replicas in calls:
            get(random.choice(replicas))
        return "done"

    return app
