"""Defines `sweepax.Client` and its jobs, which reach a service's sweeps from Python.

A spec of any kind is sent as the parts of a form, with the files that it names.
"""

import json
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, quote

import numpy as np
import requests
from pydantic import BaseModel

from sweepax.errors import InputError, brief, needing, within
from sweepax.readers.files import read_bytes, read_text
from sweepax.readers.sbml.files import is_sbml, submodel_files
from sweepax.running.progress import progress_bar, show_waiting
from sweepax.service.messages import ACTIVE, Files
from sweepax.service.settings import kept_tokens
from sweepax.spec.arrays import by_name
from sweepax.spec.files import beside, find_spec, read_tables
from sweepax.spec.indices import Key
from sweepax.spec.stored import dataset_of, is_stored, tables_in
from sweepax.spec.xpp.model import table_files

if TYPE_CHECKING:
    import xarray

    from sweepax.spec.loading import Source

_TIMEOUT = (10, 600)  # seconds to connect, and of silence
_RETRY_FOR = 120  # seconds for which `wait` outlasts a server that is down
_Part = tuple[str, tuple[str, bytes]]


class _Session(requests.Session):
    """Sends any token, where requests would prefer an entry in ~/.netrc."""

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
    """Connect to a service that `sweepax serve` runs.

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
        return self._request("POST", "check", files=_parts_of(spec, options), params=options).json()

    def submit(self, spec: "Source", **options: Any) -> "Job":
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
        parts = _parts_of(spec, options)
        sweep = self._request("POST", "sweeps", files=parts, params=options).json()
        for notice in sweep["notices"]:
            warnings.warn(notice, stacklevel=2)
        return Job(self, sweep["id"], sweep["notices"])

    def job(self, id: str) -> "Job":
        """Give the job that was given this `id` when it was submitted.

        Examples:
            >>> client.job(job.id).info()["points"]
            2
        """
        return Job(self, id)

    def jobs(self) -> list["Job"]:
        """List every job that the service has, the newest first.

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


class Job:
    """A job is one sweep on a service. `id` names it there, and `url` is its store's address.

    Examples:
        >>> job = client.submit("logistic.toml")
        >>> job.url.endswith(f"{job.id}/data.zarr")
        True
    """

    def __init__(self, client: Client, id: str, told: Iterable[str] = ()) -> None:
        self._told = set(told)  # the notices that have been shown
        self.id, self._client, self._route = id, client, f"sweeps/{quote(id, safe='')}"
        self.url = f"{client.url}/api/v1/{self._route}/data.zarr"

    def __repr__(self) -> str:
        return f"<sweep {self.id} at {self._client.url}>"

    def info(self) -> dict[str, Any]:
        """Give its `state`, `points`, `points_done`, counts by `status`, `error` and `notices`.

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
        """Open the results so far, to be read lazily over HTTP.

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


def _parts_of(spec: Any, query: Mapping[str, Any]) -> list[_Part]:
    if is_stored(spec):
        data = dataset_of(spec)
        if any(query.get(key) for key in ("set", "sweep", "analysis")):
            from sweepax.running.plan import as_asked  # slow to import

            data = as_asked(data)
        spec = tables_in(data, {})
    if isinstance(spec, str | os.PathLike):
        with within(os.fspath(spec)):
            path = find_spec(os.fspath(spec))
            return [("spec", (path.name, read_bytes(path))), *_named(_read(path), path.parent)]
    if not isinstance(spec, Mapping | BaseModel):
        raise InputError(f"a spec is a path, an example's name, a dict or a Spec: {brief(spec)}")
    tables = _plain(spec)
    return [
        ("spec", ("spec.json", json.dumps(tables, default=str).encode())),
        *_named(tables, Path()),
    ]


def _read(path: Path) -> dict[str, Any]:
    """Reads a spec, but of another format only the files that it names, as prose can seem to."""
    locate = beside(path.parent)
    if is_sbml(path.name):
        named = submodel_files(path, locate)
    elif path.suffix.lower() == ".ode":
        named = table_files(read_text(path))
    else:
        return read_tables(path)
    names = (x for x in named if locate(x).is_file())
    return {"model": {"tables": {str(k): {"file": name} for k, name in enumerate(names)}}}


def _named(tables: dict[str, Any], folder: Path) -> Iterable[_Part]:
    """The service knows a file by the last part of its name, so those must differ."""
    sent: dict[str, bytes] = {}
    for place, name, home in _files(tables, folder):
        with within(f"{place}: {name}"):
            content = read_bytes(beside(home)(name))
            if sent.setdefault(Path(name).name, content) != content:
                raise InputError("another file of the spec's has the same name. Rename one")
    return [("files", part) for part in sent.items()]


def _files(tables: dict[str, Any], folder: Path) -> Iterator[tuple[str, str, Path]]:
    """Yields each file with its place in the spec, and the folder that it is named from."""
    for key in ("model", "points"):
        if name := _file_in(tables.get(key)):
            yield f"{key}.file", name, folder
    model, home = tables.get("model"), folder
    arrays = [("set", tables.get("set"), folder)]
    replaced = model.get("tables") if isinstance(model, dict) else None
    arrays.append(("model.tables", replaced, folder))
    if name := _file_in(model):
        with within(f"model.file: {name}"):
            own = _read(path := beside(folder)(name))
        model, home = own.get("model", own), path.parent
        if isinstance(model, dict) and isinstance(kept := model.get("tables"), dict):
            kept = {key: x for key, x in kept.items() if not _is_replaced(replaced, key)}
            arrays.append(("model.tables", kept, home))
    if isinstance(model, dict):
        arrays += [
            (f"model.{x}", model.get(x), home) for x in ("parameters", "initial", "equilibrium")
        ]
    for place, table, where in arrays:
        for key, value in table.items() if isinstance(table, dict) else ():
            if name := _file_in(value):
                yield f"{place}.{key}", name, where


def _is_replaced(tables: Any, name: str) -> bool:
    keys = tables.get(name) if isinstance(tables, dict) else None
    return isinstance(keys, dict) and ("file" in keys or isinstance(keys.get("x"), list))


def _file_in(table: Any) -> str | None:
    name = table.get("file") if isinstance(table, dict) else None
    return name if isinstance(name, str) else None


def _plain(value: Any, key: str = "") -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value) if key == "file" else {"file": os.fspath(value)}
    if "[" in key and hasattr(value, "coords") and value.ndim in (1, 2):  # a DataArray
        value = by_name(value, Key.of(key).subscripts).to_pandas()
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        value = {fields[k].alias or k: x for k, x in value if k in value.model_fields_set}
    elif "[" in key and hasattr(value, "iloc"):  # an array, by its labels
        value = value.to_dict("index") if value.ndim > 1 else value.to_dict()
    elif hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "columns") and not isinstance(value, Mapping):
        if hasattr(value, "iloc") and any(value.index.names):
            raise InputError(f"{key}: its index has a name. Use reset_index, to send or drop it")
        names = getattr(value, "column_names", value.columns)
        columns = {str(name): np.asarray(value[name]).tolist() for name in names}
        return {"table": columns} if key == "points" else columns
    if isinstance(value, Mapping):
        return {str(k): _plain(x, k) for k, x in value.items()}
    if isinstance(value, date):
        return value.isoformat()
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":  # dates, from NumPy or pandas
        return _plain(np.asarray(value, "M8[us]").tolist())
    if hasattr(value, "tolist"):
        return _plain(value.tolist()) if key == "x" else value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if callable(value):
        raise InputError(f"{key}: a service runs no code that it is sent. Write formulas instead")
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{key}: {brief(value)} can't be sent")
    return value
