"""A sweep on a service, as `sweepax.Client` gives it."""

import json
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import requests

from sweepax.errors import needing
from sweepax.running.dispatch import show_waiting
from sweepax.running.progress import progress_bar
from sweepax.service.responses import ACTIVE, Files

if TYPE_CHECKING:
    import xarray

    from sweepax.service.client import Client

_RETRY_FOR = 120  # seconds for which `wait` outlasts a server that is down


class Job:
    """One sweep on a service. `id` names it there, and `url` is the address of its store.

    Examples:
        >>> job = client.submit("logistic.toml")
        >>> job.url.endswith(f"{job.id}/data.zarr")
        True
    """

    def __init__(self, client: "Client", id: str, told: Iterable[str] = ()) -> None:
        self._told = set(told)  # the notices that have been shown
        self.id, self._client, self._route = id, client, f"sweeps/{quote(id, safe='')}"
        self.url = f"{client.url}/api/v1/{self._route}/data.zarr"

    def __repr__(self) -> str:
        return f"<sweep {self.id} at {self._client.url}>"

    def info(self) -> dict[str, Any]:
        """Its `state`, `points`, `points_done`, counts by `status`, `error` and `notices`.

        Examples:
            >>> job.info()["points"]
            2
        """
        return self._request("GET").json()

    def wait(self, progress: bool = True) -> "Job":
        """Wait until it is done, even through a restart of the service.

        Args:
            progress: show a progress bar.

        Raises:
            RuntimeError: it failed or was cancelled.

        Examples:
            >>> job.wait(progress=False).info()["state"]
            'done'
        """
        sweep, waiting = self.info(), None
        with progress_bar(sweep["points"], sweep["points_done"], progress) as report:
            for news in self._events():
                sweep = news
                if sweep.get("waiting") != waiting:
                    show_waiting(waiting := sweep.get("waiting"))
                report(sweep["points_done"])
        if sweep["state"] != "done":
            why = f"failed: {sweep['error']}" if sweep["error"] else "was cancelled"
            raise RuntimeError(
                f"sweep {self.id} {why}. Finished chunks are kept, and it can resume"
            )
        for notice in (x for x in sweep["notices"] if x not in self._told):
            self._told.add(notice)
            warnings.warn(notice, stacklevel=2)
        return self

    def open(self) -> "xarray.Dataset":
        """The results so far, read lazily over HTTP.

        Examples:
            >>> job.wait(progress=False).open().r.values.tolist()
            [2.0, 2.5]
        """
        import xarray

        from sweepax.storage.store import OPENING

        with needing("client", "reading over HTTP"):
            import aiohttp  # noqa: F401
            import fsspec  # noqa: F401
        self._request("GET", "/contents")  # says why, if there is nothing to open
        address, headers = self._client._signed()
        url, options = address + self.url.removeprefix(self._client.url), {"headers": headers}
        return xarray.open_zarr(url, storage_options=options, consolidated=True, **OPENING)

    def download(
        self, store: str | os.PathLike[str], overwrite: bool = False, progress: bool = True
    ) -> None:
        """Copy the results to a store.

        Args:
            store: the path or URL to write. Only the chunks that it lacks are copied.
            overwrite: replace another sweep that is in `store`.
            progress: show a progress bar.

        Examples:
            >>> job.wait(progress=False).download("copy.zarr", progress=False)
            >>> sweepax.open("copy.zarr").sizes["r"]
            2
        """
        from sweepax.service.copying import copy_store

        def read(key: str) -> bytes:
            return self._request("GET", f"/data.zarr/{quote(key)}").content

        copy_store(Files(**self._request("GET", "/files").json()), read, store, overwrite, progress)

    def cancel(self) -> None:
        """Stop it, if it is queued or running. Finished chunks are kept.

        Examples:
            >>> job = client.submit("logistic.toml", set="t_end=1e12")
            >>> job.cancel()
            >>> job.info()["state"]
            'cancelled'
        """
        self._request("POST", "/cancel")

    def resume(self) -> "Job":
        """Queue it again, if it failed or was cancelled.

        Examples:
            >>> job.cancel()
            >>> job.resume().wait(progress=False).info()["state"]
            'done'
        """
        self._request("POST", "/resume")
        return self

    def delete(self) -> None:
        """Stop it, and remove it and its store from the service.

        Examples:
            >>> job.delete()
            >>> job.id in [other.id for other in client.jobs()]
            False
        """
        self._request("DELETE")

    def _request(self, method: str, part: str = "", **options: Any) -> requests.Response:
        return self._client._request(method, self._route + part, **options)

    def _events(self) -> Iterator[dict[str, Any]]:
        heard = time.monotonic()
        while True:
            try:
                with self._request("GET", "/events", stream=True) as stream:
                    for line in stream.iter_lines():
                        heard = time.monotonic()
                        if line.startswith(b"data:"):
                            yield (sweep := json.loads(line.removeprefix(b"data:")))
                            if sweep["state"] not in ACTIVE:
                                return
            except OSError:  # a server that restarts goes on with its sweeps
                if time.monotonic() - heard > _RETRY_FOR:
                    raise
            time.sleep(0.5)
