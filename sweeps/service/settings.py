"""How a service is set up."""

import ipaddress
import secrets
from dataclasses import dataclass, replace
from pathlib import Path

from sweepax.errors import InputError


@dataclass(frozen=True)
class Limits:
    body: int = 32 * 10**6  # bytes, in a request
    points: int = 10**9  # in a sweep
    disk: int = 100 * 10**9  # bytes, for all sweeps together
    queue: int = 100  # sweeps that wait
    time: float = 86400  # seconds, for a run
    check_time: float = 60  # seconds, to check a spec or to draw a picture


@dataclass(frozen=True)
class Settings:
    data: Path
    token: str | None
    limits: Limits
    backend: str | None
    workers: int | None
    scheduler: str | None
    token_made: bool = False  # by the service, and not given to it

    def guarded(self, no_token: bool) -> "Settings":
        """With a token of its own, unless one is given or none is wanted."""
        if no_token and self.token:
            raise InputError("--no-token can't be combined with --token or SWEEPAX_TOKEN")
        if no_token or self.token:
            return self
        return replace(self, token=secrets.token_hex(24), token_made=True)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
