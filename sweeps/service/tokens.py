"""The file in which a service keeps the token that it made, for its owner's clients to find."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from sweepax.errors import InputError

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # for a service that listens everywhere


def address_of(host: str, port: int) -> str:
    host = _LOOPBACK.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def keep_token(host: str, port: int, token: str | None) -> Path:
    """Puts it in place of any that an earlier service left there. Returns the file."""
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
    """Its name has this machine's, since a cluster's nodes share a home folder."""
    state = os.getenv("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state, "sweepax", f"token-{socket.gethostname()}-{host}-{port}")
