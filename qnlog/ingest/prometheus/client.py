"""Prometheus's HTTP API. Whatever goes wrong is one error, which never holds a credential."""

import base64
import json
import os
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import requests

from qnlog.errors import QnlogError
from qnlog.formatting import shorten

TOKEN, USER, PASSWORD = (f"QNLOG_PROMETHEUS_{each}" for each in ("TOKEN", "USER", "PASSWORD"))
# Prometheus gives up on a query after two minutes, unless it is told otherwise.
_SECONDS_TO_CONNECT, _SECONDS_TO_ANSWER = 10, 130
_BUSY = (429, 502, 503, 504)
_PAUSES, _MAX_PAUSE = (0.5, 2, 5), 15
_MAX_BYTES = 256 * 2**20


class Client:
    """It follows no redirect, so a credential goes to the host that was named and to no other."""

    def __init__(self, url: str) -> None:
        self.url, self._session = url, requests.Session()
        self._authorization, self._secrets = _credentials()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def get(self, path: str, parameters: Mapping[str, str], what: str) -> Any:
        """The JSON of a reply that succeeded. `what` says in an error what was asked."""
        for pause in (*_PAUSES, None):
            status, headers, body = self._exchange(path, parameters)
            if status not in _BUSY or pause is None:
                break
            asked = headers.get("Retry-After", "")
            time.sleep(min(int(asked), _MAX_PAUSE) if asked.isdecimal() else pause)
        try:
            reply = json.loads(self._scrubbed(body))
        except (ValueError, RecursionError):
            reply = None
        if status == 200 and isinstance(reply, dict) and reply.get("status") == "success":
            return reply
        said = f" ({shorten(str(reply['error']), 300)})" if isinstance(reply, dict) and reply.get("error") else ""
        raise QnlogError(f"{self.url} answered {what} with status {status}{said}. {_fix(status, bool(said))}")

    def _exchange(self, path: str, parameters: Mapping[str, str]) -> tuple[int, Mapping[str, str], bytes]:
        deadline, body = time.monotonic() + _SECONDS_TO_ANSWER, bytearray()
        try:
            with self._session.get(
                f"{self.url}/api/v1/{path}",
                params=parameters,
                auth=self._authorized,
                timeout=(_SECONDS_TO_CONNECT, _SECONDS_TO_ANSWER),
                allow_redirects=False,
                stream=True,
            ) as response:
                for chunk in response.iter_content(2**14):
                    body += chunk
                    if time.monotonic() > deadline:
                        raise requests.Timeout
                    if len(body) > _MAX_BYTES:
                        raise QnlogError(
                            f"{self.url} sent over {_MAX_BYTES >> 20} MB. Choose fewer series with --keep."
                        )
                return response.status_code, response.headers, bytes(body)
        except (requests.RequestException, OSError) as error:
            raise QnlogError(f"{self.url} {_failure(error)}") from None

    def _authorized(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._authorization:
            request.headers["Authorization"] = self._authorization
        return request

    def _scrubbed(self, body: bytes) -> bytes:
        """A proxy may quote the header that it refused."""
        if b'"error"' not in body[:1000] and b'"warnings"' not in body:
            return body
        for secret in self._secrets:
            body = body.replace(json.dumps(secret)[1:-1].encode(), b"...")
        return body


def _failure(error: Exception) -> str:
    if isinstance(error, requests.exceptions.SSLError):
        return "failed the check of its TLS certificate. If your own authority signed it, set REQUESTS_CA_BUNDLE."
    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return "did not answer in time. Try a shorter period, or fewer series with --keep."
    if isinstance(error, requests.exceptions.ChunkedEncodingError | requests.exceptions.ContentDecodingError):
        return "broke off its answer. Run again, or try a shorter period."
    return "cannot be reached. Check the address, and that the server is up."


def _fix(status: int, is_from_prometheus: bool) -> str:
    if status in (401, 403):
        return f"Set {TOKEN}, or {USER} and {PASSWORD}; add _FILE to a name to give a file."
    if status in _BUSY:
        return f"It was tried {len(_PAUSES) + 1} times. Run again later, or try a shorter period."
    if 300 <= status < 400:
        return "qnlog follows no redirect. Give the address that it leads to."
    if is_from_prometheus:
        return "Correct --query, or choose fewer series with --keep."
    return "That is no whole reply of Prometheus. Give the address under which it has /api/v1."


def _credentials() -> tuple[str | None, list[str]]:
    """The header, and the texts that must never be shown."""
    if token := _secret(TOKEN):
        if not re.fullmatch(r"[!-~]+", token):
            raise QnlogError(f"{TOKEN} has a space or a character that no token has. Give the token alone.")
        return f"Bearer {token}", [token]
    if user := _secret(USER):
        encoded = base64.b64encode(f"{user}:{(password := _secret(PASSWORD))}".encode(errors="replace")).decode()
        return f"Basic {encoded}", [encoded, *filter(None, [password])]
    return None, []


def _secret(name: str) -> str:
    if not (path := os.environ.get(f"{name}_FILE")):
        return os.environ.get(name, "").strip()
    try:
        return Path(path).read_text(encoding="utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise QnlogError(f"The file that {name}_FILE names cannot be read: {error.strerror}. Check it.") from None
