"""How a service is set up."""

import ipaddress
from dataclasses import dataclass
from pathlib import Path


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


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
