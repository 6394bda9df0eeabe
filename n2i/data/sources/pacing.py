"""Keeping within a server's limit on requests."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

import requests
from requests.adapters import HTTPAdapter

MAX_WAIT = 3600  # seconds; Zenodo's longest window
EARLIEST_DATE = 10**9  # in seconds since 1970; a smaller reset counts from now


class PacedAdapter(HTTPAdapter):
    """Once a server says that no request is left, the next waits for the reset. `notify` is told of that."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        super().__init__()
        self._notify, self._ready = notify, 0.0

    def send(self, request: requests.PreparedRequest, *args: Any, **kwargs: Any) -> requests.Response:
        if (wait := min(self._ready - time.monotonic(), MAX_WAIT)) > 0:
            self._notify(f"The server's limit on requests is reached. Going on in {wait:.0f} s.")
            time.sleep(wait)
        response = super().send(request, *args, **kwargs)
        self._ready = time.monotonic() + _until_reset(response.headers)
        return response


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that the server asks us to wait: it gives either a number or a date."""
    value = headers.get("Retry-After", "")
    with suppress(ValueError):
        return float(value) if value.isdecimal() else _seconds(value) - _server_time(headers)
    return 0.0


def _until_reset(headers: Mapping[str, str]) -> float:
    with suppress(KeyError, ValueError):
        if int(headers["X-RateLimit-Remaining"]) <= 0:
            reset = float(headers["X-RateLimit-Reset"])
            return 1 + (reset - _server_time(headers) if reset > EARLIEST_DATE else reset)  # 1 for rounding
    return 0.0


def _server_time(headers: Mapping[str, str]) -> float:
    """Our own clock may be minutes off."""
    with suppress(KeyError, ValueError):
        return _seconds(headers["Date"])
    return time.time()


def _seconds(date: str) -> float:
    return parsedate_to_datetime(date).timestamp()
