"""Defines what the server has its child processes do. Only they plan, compile and compute.

Matplotlib is imported late, since the children that run sweeps don't need it.
"""

import base64
import io
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sweepax.errors import InputError, store_faults
from sweepax.plots.checking import check_plot
from sweepax.plots.options import parsed
from sweepax.results.report import analysis_in_words
from sweepax.results.selection import reading_values
from sweepax.running.audit_record import Findings
from sweepax.running.backends import Options
from sweepax.running.cluster import connected
from sweepax.running.estimate import estimate
from sweepax.running.plan import Plan, plan_of
from sweepax.running.progress import telling_waits
from sweepax.running.reuse import reusing
from sweepax.running.sweep import run_to_store
from sweepax.running.units import size_in_words
from sweepax.service.explorer.finer import Refinement
from sweepax.service.explorer.messages import Choice, Finer, Inspection, Point, Region, Slice
from sweepax.service.explorer.places import in_words, run_at
from sweepax.service.messages import Checked, Estimate, Submission, base_name
from sweepax.service.settings import Settings
from sweepax.spec.overrides import Overrides
from sweepax.spec.stored import dataset_of
from sweepax.storage.folders import Disk
from sweepax.storage.writer import free_bytes

_INSPECTION_DPI = 110


class Tasks:
    def __init__(self, report: Callable[[int | str], None]) -> None:
        """`report` gets the points done, or what a run waits for, which may be empty."""
        self._report = report
        self._inspected: tuple[Any, Any] = None, None  # what tells a store, and its `Inspector`

    def check(self, sent: Submission, settings: Settings, timed: bool) -> Checked:
        plan, options, limits = _plan(sent), _options(sent, settings), settings.limits
        plan.check_new()
        if not settings.scheduler:
            options.check_device()
        if plan.points > limits.points:
            raise InputError(
                f"the sweep has {plan.points:,} points; this service's limit is {limits.points:,}"
            )
        size = plan.layout(options.chunks(plan)).disk_bytes
        if size + sent.size > (room := min(limits.disk, free_bytes(settings.data))):
            raise InputError(
                f"the sweep needs up to {size_in_words(size + sent.size)} of disk; this service's "
                f"limit is {size_in_words(room)}. Use fewer points, or store fewer variables with "
                "analysis.keep"
            )
        check_plot(plan, Overrides.parse(sent.set, sent.sweep, sent.analysis), bool(sent.earlier))
        return Checked(
            model=plan.record["model"].get("name", "(unnamed)"),
            analysis=analysis_in_words(plan.record),
            axes=dict(zip(plan.axes, plan.shape, strict=True)),
            points=plan.points,
            variables=list(plan.variables),
            disk_bytes=size,
            notices=[],
            spec=plan.record,
            estimate=Estimate(**asdict(estimate(plan, options))) if timed else None,
        )

    def run(self, sent: Submission, settings: Settings, store: Path) -> Findings | None:
        plan, options = _reusing(_plan(sent), sent.earlier), _options(sent, settings)
        waiting = telling_waits(lambda what: self._report(what or ""))
        with waiting, store_faults(), connected(settings.scheduler, None) as client:
            outcome = run_to_store(
                plan, Disk(store), options, False, self._report, client, sent.audit
            )
        return outcome.audit

    def draw(self, store: Path, options: dict[str, Any]) -> bytes:
        """`options` are as a query gives them."""
        from sweepax.plots.plotting import DPI, plot

        return _png(plot(store, **parsed(**options)), DPI)

    def slice(self, store: Path, stamp: str, choice: Choice) -> Slice:
        """`stamp` changes whenever the store does, and is empty if that can't be known."""
        from sweepax.service.explorer.slices import slice_of

        with reading_values():
            return slice_of(dataset_of(store), stamp, choice)

    def inspect(self, store: Path, point: Point) -> Inspection:
        from sweepax.plots.diagrams.inspection import draw
        from sweepax.results.inspecting import Inspector

        data = dataset_of(store)
        clicked = run_at(data, point)
        select = {
            str(x): clicked[x].item()
            for x in data.dims
            if x in clicked.coords and x not in clicked.dims
        }
        if self._inspected[0] != (key := (store, data.attrs["spec"])):
            self._inspected = key, Inspector(data)
        picture = _png(draw(self._inspected[1].run(select)), _INSPECTION_DPI)
        return Inspection(words=in_words(clicked), picture=base64.b64encode(picture).decode())

    def outline_finer(self, store: Path, region: Region) -> Finer:
        with reading_values():
            return Refinement(dataset_of(store), region).outline()

    def finer_spec(self, store: Path, region: Region, most: int) -> dict[str, Any]:
        with reading_values():
            return Refinement(dataset_of(store), region).tables(most)


def _options(sent: Submission, settings: Settings) -> Options:
    return Options(settings.backend, settings.workers, sent.chunk_points)


def _reusing(plan: Plan, earlier: str | None) -> Plan:
    """The sweep that a finer one was drawn on only saves work, and may have been deleted since."""
    try:
        return reusing(plan, earlier)
    except InputError as error:
        warnings.warn(f"every point is computed anew ({error})", stacklevel=1)
        return plan


def _plan(sent: Submission) -> Plan:
    """A plan holds all that it needs, so the files are on disk only while they are read."""
    with tempfile.TemporaryDirectory() as folder:

        def saved(name: str, content: bytes) -> Path:
            path = Path(tempfile.mkdtemp(dir=folder), name)
            path.write_bytes(content)
            return path

        def locate(name: str) -> Path:
            if (base := base_name(name)) not in sent.files:
                raise InputError(
                    "no such file was sent with the spec, and the service opens no other"
                )
            return saved(base, sent.files[base])

        overrides = Overrides.parse(sent.set, sent.sweep, sent.analysis)
        return plan_of(overrides.load(saved(sent.name, sent.spec), locate))


def _png(figure: Any, dpi: int) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=dpi)
    return image.getvalue()
