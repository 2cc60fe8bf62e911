"""Says how a service is set up, and keeps a token that it made for its owner's clients to find."""

import ipaddress
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from sweepax.errors import InputError

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # for a service that listens everywhere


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
        """Makes a token for the service, unless one is given or none is wanted."""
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


def address_of(host: str, port: int) -> str:
    host = _LOOPBACK.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def keep_token(host: str, port: int, token: str | None) -> Path:
    """Puts a token in place of any that an earlier service left there, and gives the file."""
    file = _file(_LOOPBACK.get(host, host), port)
    with suppress(OSError):
        file.unlink()
    if token:
        try:
            file.parent.mkdir(0o700, parents=True, exist_ok=True)
            file.touch(0o600, exist_ok=False)
            file.write_text(token, encoding="ascii")
        except OSError as error:
            raise InputError(
                f"{file.parent}: {error.strerror}, so a token can't be kept. Give one with --token"
            ) from None
    return file


def kept_tokens(url: str) -> Iterator[tuple[str, str]]:
    """Yields the address and the token of any service of this user's that `url` names.

    The address is the one that it listens on, since another user's could answer to `localhost`.
    """
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme != "http" or parts.path or not parts.hostname:
            return
        host, port = _LOOPBACK.get(parts.hostname, parts.hostname), parts.port or 80
        for own in _LOOPBACK.values() if host == "localhost" else [host]:
            with suppress(OSError):
                yield address_of(own, port), _file(own, port).read_text(encoding="ascii")


def _file(host: str, port: int) -> Path:
    """The file's name has this machine's, since a cluster's nodes share a home folder."""
    state = os.getenv("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state, "sweepax", f"token-{socket.gethostname()}-{host}-{port}")
