"""Defines what the service is sent, which is a spec with its files, and what it answers with."""

import hashlib
import re
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, Field

from sweepax.errors import InputError, brief

State = Literal["queued", "running", "done", "failed", "cancelled"]
ACTIVE = ("queued", "running")


@dataclass(frozen=True)
class Submission:
    name: str  # of the spec, whose extension tells its format
    spec: bytes
    files: dict[str, bytes] = field(default_factory=dict)
    # As on the command line:
    set: list[str] = field(default_factory=list)
    sweep: list[str] = field(default_factory=list)
    analysis: str | None = None
    chunk_points: int | None = None
    audit: bool = field(default=True, repr=False)
    earlier: str | None = field(default=None, repr=False)  # a store to reuse. No request names it

    @property
    def size(self) -> int:
        return len(self.spec) + sum(map(len, self.files.values()))

    @property
    def digest(self) -> str:
        text = repr(self) + " without an audit" * (not self.audit)  # as stored jobs have it
        return hashlib.sha256(text.encode()).hexdigest()


def base_name(name: str) -> str:
    """A sent file is known by the last part of its path."""
    base = re.split(r"[/\\]", name)[-1]
    if base in ("", ".", "..") or not base.isprintable() or len(base.encode()) > 200:
        raise InputError(f"{brief(name)} can't be a file's name")
    return base


class Outline(BaseModel):
    """What a spec comes to."""

    model: str
    analysis: str
    axes: dict[str, int]
    points: int
    variables: list[str]
    disk_bytes: int = Field(description="A bound on the size of the store.")
    notices: list[str]


class Estimate(BaseModel):
    seconds: float
    at_least: bool = Field(description="Some sampled points took too long to time.")
    backend: str
    workers: int


class Checked(Outline):
    spec: dict[str, Any] = Field(description="With every default filled in.")
    estimate: Estimate | None


class Sweep(Outline):
    id: str
    state: State
    store: str | None = Field(None, description="Its name, where `sweepax view` shows it.")
    points_done: int
    status: dict[str, int] = Field(description="Points by status, when it last stopped.")
    error: str | None = Field(description="Why it failed.")
    waiting: str | None = Field(None, description="What it waits for, if it can't go on.")
    audit: dict[str, Any] | None = Field(None, description="What its audit found, once done.")
    submitted: float = Field(description="In seconds since 1970.")


class Contents(BaseModel):
    """What there is to draw or export."""

    variables: dict[str, list[str]] = Field(description="Each with its dimensions.")
    coordinates: dict[str, list[float] | list[str]] = Field(
        description="Up to 200 values of each dimension."
    )


class Files(BaseModel):
    """The keys of a store's files, for making a copy."""

    skeleton: list[str] = Field(description="Metadata and coordinates.")
    chunks: list[list[str]] = Field(description="Of each committed chunk, with its status last.")


class Entry(BaseModel):
    name: str
    summary: str
    text: str


class Refusal(BaseModel):
    detail: str
