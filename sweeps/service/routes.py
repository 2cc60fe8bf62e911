"""Defines the routes that check, submit, follow and stop sweeps, and that give their results.

The explorer's routes serve only the page, and so aren't in the API's docs.
"""

import json
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from anyio import sleep, to_thread
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.datastructures import UploadFile

from sweepax.catalogue import EXAMPLES, MODELS, Catalogue
from sweepax.errors import InputError, brief
from sweepax.results.exporting import for_export
from sweepax.results.selection import parse_names, parse_selection
from sweepax.service.explorer.messages import Choice, Finer, Inspection, Point, Region, Slice
from sweepax.service.job_queue import JobQueue, TheQueue
from sweepax.service.jobs import Unknown, all_current, current
from sweepax.service.messages import (
    ACTIVE,
    Checked,
    Contents,
    Entry,
    Files,
    Submission,
    Sweep,
    base_name,
)
from sweepax.spec.plot import Plot
from sweepax.spec.registry import ANALYSES
from sweepax.spec.stored import opened
from sweepax.storage import export as formats
from sweepax.storage.folders import PARTIAL, Disk
from sweepax.storage.store import Store

router, specs = APIRouter(), APIRouter()  # `sweepax view` takes no specs
results = APIRouter(prefix="/sweeps/{id}")
explorer = APIRouter(prefix="/sweeps/{id}/explorer", include_in_schema=False)
_POLL, _HEARTBEAT = 0.2, 15  # seconds

Select = Annotated[list[str] | None, Query(description="NAME=VALUE, NAME=A,B,C or NAME=LOW:HIGH")]
Names = Annotated[list[str] | None, Query()]

_VALUES = 200
_MEDIA = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "nc": "application/x-netcdf",
}

_MOST_FILES = 8
_KINDS = f"Use this kind instead: {', '.join(ANALYSES)}."
_FILE = {"type": "string", "format": "binary"}
_FORM = {"spec": _FILE, "files": {"type": "array", "items": _FILE}}
_SPEC = {
    "model": {"name": "logistic"},
    "sweep": {"r": {"start": 2.5, "stop": 4, "step": 0.01}},
    "analysis": {"kind": "lyapunov", "transient": 1000, "t_end": 5000},
}
_BODY: dict[str, Any] = {
    "requestBody": {
        "required": True,
        "description": "A spec; or a form with the spec, and the files that it names.",
        "content": {
            "application/json": {"schema": {"type": "object"}, "example": _SPEC},
            "text/plain": {"schema": {"type": "string"}, "example": EXAMPLES.text("kebir-orbit")},
            "multipart/form-data": {
                "schema": {"type": "object", "properties": _FORM, "required": ["spec"]}
            },
        },
    }
}


async def _submission(
    request: Request,
    set: Annotated[list[str] | None, Query(description="NAME=VALUE")] = None,
    sweep: Annotated[list[str] | None, Query(description="NAME=START:STOP:NUM")] = None,
    analysis: Annotated[str | None, Query(description=_KINDS)] = None,
    chunk_points: Annotated[int | None, Query(ge=1)] = None,
    audit: Annotated[bool, Query(description="Then check a few points more finely.")] = True,
) -> Submission:
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind == "multipart/form-data":
        name, spec, files = await _form(request)
    else:
        name = "spec.json" if kind == "application/json" else "spec.toml"
        spec, files = await request.body(), {}
    return Submission(name, spec, files, set or [], sweep or [], analysis, chunk_points, audit)


async def _form(request: Request) -> tuple[str, bytes, dict[str, bytes]]:
    specs: list[tuple[str, bytes]] = []
    files: dict[str, bytes] = {}
    most = request.app.state.queue.settings.limits.body
    async with request.form(
        max_files=_MOST_FILES, max_fields=_MOST_FILES, max_part_size=most
    ) as form:
        for key, part in form.multi_items():
            if isinstance(part, UploadFile):
                name, content = base_name(part.filename or key), await part.read()
            elif key == "spec":
                name, content = "spec.toml", part.encode(errors="replace")
            else:
                raise InputError(f"the form's part {brief(key)} is neither the spec nor a file")
            if key == "spec":
                specs.append((name, content))
            elif files.setdefault(name, content) != content:
                raise InputError(f"two different files are called {brief(name)}")
    if len(specs) != 1:
        raise InputError("the form needs one part called spec")
    return *specs[0], files


_Sent = Annotated[Submission, Depends(_submission)]


@specs.get("/models")
def models() -> list[Entry]:
    """The built-in models."""
    return _entries(MODELS)


@specs.get("/examples")
def examples() -> list[Entry]:
    """The example specs."""
    return _entries(EXAMPLES)


@router.get("/limits")
def limits(queue: TheQueue) -> dict[str, int | float]:
    """This service's limits. Sizes are in bytes, and times in seconds."""
    return asdict(queue.settings.limits)


@specs.post("/check", openapi_extra=_BODY)
async def check(queue: TheQueue, sent: _Sent, estimate: bool = True) -> Checked:
    """Validate a spec, and estimate its time from a sample of its points. Nothing is stored."""
    return await queue.check(sent, estimate)


@specs.post("/sweeps", status_code=202, openapi_extra=_BODY)
async def submit(
    queue: TheQueue,
    sent: _Sent,
    request: Request,
    response: Response,
    reuse: Annotated[
        bool, Query(description="If the very same was sent before, give that sweep, resumed.")
    ] = False,
) -> Sweep:
    """Put a sweep in the queue."""
    sweep = await queue.submit(sent, reuse)
    response.headers["Location"] = f"{request.url.path}/{sweep.id}"
    return sweep


@router.get("/sweeps")
def sweeps(queue: TheQueue) -> list[Sweep]:
    """Every sweep, the newest first."""
    return list(all_current(queue.jobs))


@router.get("/sweeps/{id}")
def sweep(queue: TheQueue, id: str) -> Sweep:
    """A sweep's state and progress."""
    return current(queue.jobs, id)


@router.get("/sweeps/{id}/events", response_class=StreamingResponse)
def events(queue: TheQueue, id: str) -> Response:
    """The same as server-sent events: one at each change, until the sweep stops."""
    queue.jobs.get(id)
    unbuffered = {"X-Accel-Buffering": "no"}  # by a proxy
    return StreamingResponse(_events(queue, id), 200, unbuffered, "text/event-stream")


@router.post("/sweeps/{id}/cancel")
def cancel(queue: TheQueue, id: str) -> Sweep:
    """Stop a queued or running sweep. Finished chunks are kept."""
    queue.runner.cancel(id)
    return current(queue.jobs, id)


@router.post("/sweeps/{id}/resume")
def resume(queue: TheQueue, id: str) -> Sweep:
    """Put a cancelled or failed sweep back in the queue."""
    return queue.resume(id)


@router.delete("/sweeps/{id}", status_code=204)
def delete(queue: TheQueue, id: str) -> None:
    """Stop a sweep, and remove it with its results."""
    queue.runner.delete(id)


def _entries(catalogue: Catalogue) -> list[Entry]:
    return [
        Entry(name=x, summary=catalogue.summary(x), text=catalogue.text(x))
        for x in catalogue.names()
    ]


async def _events(queue: JobQueue, id: str) -> AsyncIterator[str]:
    last, spoke = None, time.monotonic()
    while not queue.closing:
        try:
            now = await to_thread.run_sync(current, queue.jobs, id)
        except Unknown:
            return
        if now != last or time.monotonic() - spoke > _HEARTBEAT:
            yield f"data: {now.model_dump_json()}\n\n" if now != last else ":\n\n"
            last, spoke = now, time.monotonic()
        if now.state not in ACTIVE:
            return
        await sleep(_POLL)


@results.get("/contents")
def contents(queue: TheQueue, id: str) -> Contents:
    """The variables and coordinates of the store."""
    data = opened(queue.begun(id))
    places = {dim: np.linspace(0, n - 1, min(n, _VALUES)).round() for dim, n in data.sizes.items()}
    return Contents(
        variables={str(name): list(map(str, x.dims)) for name, x in data.data_vars.items()},
        coordinates={
            str(dim): data[dim].values[at.astype(int)].tolist() for dim, at in places.items()
        },
    )


@results.get("/files")
def files(queue: TheQueue, id: str) -> Files:
    """The keys of the store's files, for making a copy."""
    store = Store(Disk(queue.begun(id)))
    return Files(skeleton=store.skeleton_keys(), chunks=store.chunk_keys())


@results.head("/data.zarr/{key:path}", include_in_schema=False)
@results.get("/data.zarr/{key:path}", response_class=Response)
def data(queue: TheQueue, id: str, key: str) -> Response:
    """A file of the store. `xarray.open_zarr` opens the address that ends in `data.zarr`."""
    try:
        store = queue.jobs.store(id).resolve()
    except Unknown as error:
        # A reader takes 404 for a chunk that is still pending, and would show NaN.
        raise HTTPException(410 if "c" in key.split("/") else 404, str(error)) from None
    with suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError):
        if _is_public(key) and store in (path := (store / key).resolve()).parents:
            return Response(path.read_bytes(), media_type="application/octet-stream")
    raise HTTPException(404, f"the store has no file {brief(key)}")


@results.get("/export", response_class=StreamingResponse)
def export(
    queue: TheQueue,
    id: str,
    format: Literal["csv", "parquet", "nc", "netcdf"] = "csv",
    select: Select = None,
    variables: Names = None,
) -> Response:
    """The results as a file. If points are pending, its name and `Sweepax-Unfinished` say so."""
    suffix = "nc" if format == "netcdf" else format
    wanted = queue.begun(id), parse_selection(select or []), parse_names(variables)
    with for_export(*wanted) as (dataset, unfinished):
        stream = formats.STREAMS.get(f".{suffix}")
        blocks = stream(dataset, _ignore) if stream else _netcdf(queue, dataset)
        first = next(blocks)  # a fault can be explained only before the answer begins
    name = f"sweep-{id}{'-unfinished' * bool(unfinished)}.{suffix}"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    headers |= {"Sweepax-Unfinished": unfinished} if unfinished else {}
    return StreamingResponse(chain([first], blocks), 200, headers, _MEDIA[suffix])


@results.get("/plot.png", response_class=Response)
async def plot(
    queue: TheQueue,
    id: str,
    variables: Names = None,
    axes: Names = None,
    select: Select = None,
    against: str | None = None,
    reduce: Annotated[list[str] | None, Query(description="NAME=HOW, as in V=min")] = None,
    histogram: bool | None = None,
    log: Names = None,
    linear: Names = None,
    limits: Annotated[list[str] | None, Query(description="NAME=LOW:HIGH")] = None,
    cmap: str | None = None,
    contours: Annotated[str | None, Query(description="A count, or levels as A,B,C")] = None,
    title: str | None = None,
    labels: Annotated[list[str] | None, Query(description="NAME=TEXT")] = None,
) -> Response:
    """The picture that `sweepax plot` draws."""
    options = {key: value for key, value in locals().items() if key in Plot.model_fields}
    store = await to_thread.run_sync(queue.begun, id)
    image, _ = await queue.plotter("draw", store, options)
    return Response(image, media_type="image/png")


def _is_public(key: str) -> bool:
    plain = all(0 < len(part.encode()) < 256 and part[0] != "." for part in key.split("/"))
    return plain and key.isprintable() and len(key) < 600 and not key.endswith(PARTIAL)


def _netcdf(queue: JobQueue, dataset: Any) -> Iterator[bytes]:
    queue.check_room(dataset.nbytes)
    try:
        with tempfile.TemporaryFile(dir=queue.settings.data) as file:
            formats.write_netcdf(dataset, file, _ignore)
            yield from iter(partial(file.read, 2**20), b"")
    except OSError as error:
        raise HTTPException(507, f"the service can't write the netCDF file: {error}") from None


def _ignore(share: float) -> None:
    """Nobody follows the progress of an export here."""


def _store(queue: TheQueue, id: str) -> Path:
    return queue.begun(id)


_TheStore = Annotated[Path, Depends(_store)]


@explorer.post("/slice")
async def sliced(queue: TheQueue, id: str, store: _TheStore, choice: Choice) -> Slice:
    await to_thread.run_sync(current, queue.jobs, id)  # which renews the stamp
    return (await queue.slicer("slice", store, queue.jobs.stamp(id), choice))[0]


@explorer.post("/inspect")
async def inspect(queue: TheQueue, store: _TheStore, point: Point) -> Inspection:
    inspection, notices = await queue.inspector("inspect", store, point)
    return inspection.model_copy(update={"notices": notices})


@explorer.post("/finer")
async def finer(queue: TheQueue, store: _TheStore, region: Region) -> Finer:
    """Outlines what a finer sweep would be."""
    return (await queue.slicer("outline_finer", store, region))[0]


@explorer.post("/sweep", status_code=202)
async def sweep_finer(queue: TheQueue, store: _TheStore, region: Region) -> Sweep:
    """Queues a finer sweep as any other is, under the same limits."""
    tables, _ = await queue.slicer("finer_spec", store, region, queue.settings.limits.points)
    sent = Submission("spec.json", json.dumps(tables).encode(), earlier=str(store))
    return await queue.submit(sent, reuse=False)
