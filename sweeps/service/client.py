"""`sweepax.Client`: a service's sweeps from Python."""

import os
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl

import requests

from sweepax.errors import InputError
from sweepax.service.packing import parts_of
from sweepax.service.remote_job import Job
from sweepax.service.tokens import kept_tokens

if TYPE_CHECKING:
    from sweepax.spec.loading import Source

_TIMEOUT = (10, 600)  # seconds to connect, and of silence


class _Session(requests.Session):
    """With a token, it sends that, where requests would prefer an entry in ~/.netrc."""

    def __init__(self, headers: dict[str, str]) -> None:
        super().__init__()
        self._token = headers
        self.auth = self._sign if headers else None

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers.update(self._token)
        return request

    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        """On a redirect the token stays, unless it would go to another host."""
        signed = self._token and self._token.items() <= prepared_request.headers.items()
        if not signed or self.should_strip_auth(response.request.url, prepared_request.url):
            super().rebuild_auth(prepared_request, response)


class Client:
    """A connection to a service that `sweepax serve` runs.

    A refusal is an `InputError`, and a service that can't be reached is an `OSError`.

    Args:
        url: the service's address, such as "http://lab:8000". It may carry the token, as the
            address that the service prints does.
        token: its token. By default, that in SWEEPAX_TOKEN, or else the one that your own service
            on this machine has made.

    Examples:
        >>> client = sweepax.Client(url)
        >>> data = client.submit("logistic.toml").wait(progress=False).open()
        >>> data.x.values.round(6).tolist()
        [0.5, 0.6]
    """

    def __init__(self, url: str, token: str | None = None) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"{url}: a service's address begins with http:// or https://")
        address, _, query = url.partition("#")[0].partition("?")
        self.url, self._token = address.rstrip("/"), token or dict(parse_qsl(query)).get("token")
        self._token = self._token or os.environ.get("SWEEPAX_TOKEN")

    def _signed(self) -> tuple[str, dict[str, str]]:
        """Gives the address and the headers anew each time, as a restart makes a new token."""
        kept = None if self._token else next(kept_tokens(self.url), None)
        url, token = kept or (self.url, self._token)
        return url, {"Authorization": f"Bearer {token.strip()}"} if token else {}

    def check(self, spec: "Source", **options: Any) -> dict[str, Any]:
        """Validate a spec, and estimate its size and time.

        Args:
            spec: as for `sweepax.run`, but without a Python function.
            **options: those of `submit` but for `reuse`, and `estimate=False` to skip the timing.

        Examples:
            >>> client.check("logistic.toml", estimate=False)["points"]
            2
        """
        return self._request("POST", "check", files=parts_of(spec, options), params=options).json()

    def submit(self, spec: "Source", **options: Any) -> Job:
        """Queue a spec, which is sent with the files that it names.

        Args:
            spec: as for `sweepax.run`, but without a Python function.
            **options: `set`, `sweep`, `analysis`, `chunk_points` and `audit`, which act as the
                flags do. With `reuse=True`, an identical earlier request's job is resumed and
                returned.

        Examples:
            >>> client.submit("logistic.toml", sweep="r=2:3:5").info()["points"]
            5
        """
        sweep = self._request(
            "POST", "sweeps", files=parts_of(spec, options), params=options
        ).json()
        for notice in sweep["notices"]:
            warnings.warn(notice, stacklevel=2)
        return Job(self, sweep["id"], sweep["notices"])

    def job(self, id: str) -> Job:
        """The job that was given this `id` when it was submitted.

        Examples:
            >>> client.job(job.id).info()["points"]
            2
        """
        return Job(self, id)

    def jobs(self) -> list[Job]:
        """Every job that the service has, the newest first.

        Examples:
            >>> client.jobs()[0].id == job.id
            True
        """
        return [Job(self, sweep["id"]) for sweep in self._request("GET", "sweeps").json()]

    def _request(self, method: str, route: str, **options: Any) -> requests.Response:
        url, headers = self._signed()
        try:
            with _Session(headers) as session:
                answer = session.request(
                    method, f"{url}/api/v1/{route}", timeout=_TIMEOUT, **options
                )
        except requests.ConnectionError as error:
            raise ConnectionError(f"no service answers at {self.url}") from error
        if answer.status_code == 401 and self._signed()[1] != headers:
            raise ConnectionError(f"the service at {self.url} has just restarted")
        if answer.ok:
            return answer
        detail = f"{self.url} answered {answer.status_code} {answer.reason}"
        with suppress(ValueError, KeyError, TypeError):
            detail = answer.json()["detail"]
        raise InputError(detail) if answer.status_code < 500 else ConnectionError(detail)
