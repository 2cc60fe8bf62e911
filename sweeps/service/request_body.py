"""From a request to a submission."""

from typing import Annotated, Any

from fastapi import Depends, Query, Request
from starlette.datastructures import UploadFile

from sweepax.catalogue import EXAMPLES
from sweepax.errors import InputError, brief
from sweepax.service.submission import Submission, base_name
from sweepax.spec.registry import ANALYSES

_MOST_FILES = 8
_KINDS = f"Use this kind instead: {', '.join(ANALYSES)}."
_FILE = {"type": "string", "format": "binary"}
_FORM = {"spec": _FILE, "files": {"type": "array", "items": _FILE}}
_SPEC = {
    "model": {"name": "logistic"},
    "sweep": {"r": {"start": 2.5, "stop": 4, "step": 0.01}},
    "analysis": {"kind": "lyapunov", "transient": 1000, "t_end": 5000},
}
BODY: dict[str, Any] = {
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


Sent = Annotated[Submission, Depends(_submission)]
