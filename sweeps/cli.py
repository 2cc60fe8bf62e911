"""The command-line door. Commands import what they need, so that `--help` is instant."""

import json
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from sweepax.catalogue import EXAMPLES, MODELS, Shelf
from sweepax.errors import InputError, within
from sweepax.report import by_status, grid_in_words, size_in_words, status_lines, time_in_words

app = typer.Typer(
    help="Compute a dynamical system at every point of a grid, into a zarr store.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

SpecName = Annotated[
    str, typer.Argument(metavar="SPEC", help="A TOML, JSON or XPP file, or an example's name.")
]
Backend = Annotated[
    str | None, typer.Option(metavar="simd|xla", help="Default: xla with a GPU, otherwise simd.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Chunks to compute at once. Default: one a core.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Fix a parameter, a start or t_end."),
]
Axes = Annotated[
    list[str] | None,
    typer.Option(
        "--sweep",
        metavar="NAME=START:STOP:NUM",
        help="Add or replace an axis. Also START:STOP:NUM:log, or A,B,C.",
    ),
]
Analysis = Annotated[
    str | None, typer.Option(metavar="KIND", help="Use this analysis, with its defaults.")
]
Select = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Take part of a coordinate. Also A,B,C or LOW:HIGH."),
]
Variables = Annotated[
    list[str] | None, typer.Option("--variables", "--variable", metavar="A,B", help="Take these.")
]
StoreName = Annotated[str, typer.Argument(metavar="STORE", help="A path or URL.")]
Name = Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")]


@app.command()
def run(
    spec: SpecName,
    store: Annotated[str, typer.Option("--output", "-o", metavar="STORE", help="A path or URL.")],
    backend: Backend = None,
    workers: Workers = None,
    chunk_points: Annotated[
        int | None, typer.Option(metavar="N", help="The most points in a chunk.")
    ] = None,
    settings: Settings = None,
    axes: Axes = None,
    analysis: Analysis = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the sweep that is in STORE.")
    ] = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler's workers."),
    ] = None,
    picture: Annotated[
        str | None, typer.Option("--plot", metavar="FILE", help="Then draw the result there.")
    ] = None,
) -> None:
    """Run a sweep, or resume it."""
    began = time.perf_counter()
    with _exit_at_once():
        from sweepax.backends import Options
        from sweepax.cluster import connected
        from sweepax.locations import folder_at
        from sweepax.sweep import run_to_store

        options, plan = (
            Options(backend, workers, chunk_points),
            _plan(spec, settings, axes, analysis),
        )
        if picture is not None:
            from sweepax.plots.door import picture_path

            picture_path(picture)  # refused now, and not after the run
    try:
        with _store_faults(), connected(scheduler, None) as client:
            outcome = run_to_store(plan, folder_at(store), options, overwrite, True, client)
    except KeyboardInterrupt:
        _fail("interrupted. Finished chunks are kept: run the sweep again to resume it", 130)
    except OSError as error:
        _fail(f"writing {store} failed: {error}. Finished chunks are kept: run again to resume", 1)
    earlier = plan.points - outcome.computed
    print(
        f"{store} is complete: {outcome.computed:,} points computed in "
        + time_in_words(time.perf_counter() - began)
        + (f", and {earlier:,} were already there" if earlier else "")
    )
    print(*status_lines(by_status(outcome.tally.counts, plan.points)), sep="\n")
    if picture is not None:
        plot(store, picture)


@app.command()
def check(
    spec: SpecName,
    store: Annotated[
        str, typer.Option("--output", "-o", metavar="STORE", help="Check for room there.")
    ] = ".",
    backend: Backend = None,
    workers: Workers = None,
    settings: Settings = None,
    axes: Axes = None,
    analysis: Analysis = None,
) -> None:
    """Validate a spec, and estimate its size and time."""
    with _exit_at_once():
        from sweepax.backends import Options
        from sweepax.estimate import estimate
        from sweepax.locations import folder_at
        from sweepax.sweep import check_disk

        options, plan = Options(backend, workers), _plan(spec, settings, axes, analysis)
        layout = plan.layout(options.chunks(plan))
        _print_facts(
            **_sweep_facts(plan.record, dict(zip(plan.axes, plan.shape, strict=True))),
            points=f"{plan.points:,}",
            variables=", ".join(plan.variables),
            size=f"up to {size_in_words(layout.disk_bytes)} on disk",
        )
        check_disk(layout, folder_at(store))
        guess = estimate(plan, options)
        _print_facts(
            time=f"{'over' if guess.at_least else 'about'} {time_in_words(guess.seconds)} on "
            f"{guess.backend} with {guess.workers} worker{'s' * (guess.workers > 1)}"
        )


@app.command()
def info(
    store: StoreName,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
) -> None:
    """Show a store's progress, and its points by status."""
    from sweepax.locations import folder_at
    from sweepax.storage.store import Store

    with _store_faults():
        opened = Store(folder_at(store))
        tally, chunks, attrs = opened.tally(), opened.chunks, opened.attrs
    counts = by_status(tally.counts, chunks.points)
    spec, axes = json.loads(attrs["spec"]), dict(zip(opened.dims, chunks.shape, strict=True))
    if as_json:
        facts = {
            "complete": tally.points == chunks.points,
            "points": chunks.points,
            "points_done": tally.points,
            "chunks": chunks.count,
            "chunks_done": len(tally.chunks),
            "status": {status.word: count for status, count in counts.items()},
            "axes": axes,
            **{key: attrs[key] for key in ("format_version", "backend", "device")},
            "versions": json.loads(attrs["versions"]),
            "spec": spec,
        }
        print(json.dumps(facts, indent=2))
        return
    _print_facts(
        **_sweep_facts(spec, axes),
        backend=f"{attrs['backend']} on {attrs['device']}",
        progress=f"{tally.points:,} of {chunks.points:,} points "
        f"({100 * tally.points // chunks.points}%), "
        f"{len(tally.chunks):,} of {chunks.count:,} chunks",
    )
    print(*status_lines(counts), sep="\n")


@app.command()
def verify(
    store: StoreName,
    repair: Annotated[
        bool, typer.Option("--repair", help="Mark faulty chunks as pending.")
    ] = False,
) -> None:
    """Find a store's damaged and missing files. Exits with 1 if any are left."""
    from sweepax import upkeep

    faults = upkeep.verify(store, repair=repair)
    for fault in faults:
        print(f"{fault.problem}: {fault.key}")
    count = f"{len(faults):,} faulty file{'s' * (len(faults) > 1)}"
    if faults and not repair:
        _fail(f"{store} has {count}. Use --repair, and then run the sweep again", 1)
    print(
        f"{store} is repaired of {count}: run the sweep again to fill it"
        if faults
        else f"{store} is sound"
    )
    info(store)


@app.command()
def export(
    store: StoreName,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A .csv, .parquet or .nc file.")],
    select: Select = None,
    variables: Variables = None,
) -> None:
    """Write a store as a table or as netCDF."""
    from sweepax import upkeep
    from sweepax.selection import parse_selection

    upkeep.export(store, out, select=parse_selection(select or []), variables=_names(variables))
    print(f"{out}: {size_in_words(Path(out).expanduser().stat().st_size)}")


@app.command()
def plot(
    store: StoreName,
    out: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg.")
    ],
    variables: Variables = None,
    axes: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y,…", help="Dimensions: across, up, then columns and rows of tiles."
        ),
    ] = None,
    select: Select = None,
) -> None:
    """Draw a store, finished or not."""
    from sweepax.plots import door
    from sweepax.selection import parse_selection

    door.plot(
        store,
        out,
        variables=_names(variables),
        axes=_names(axes),
        select=parse_selection(select or []),
    )
    print(f"{out} is drawn")


@app.command()
def models(name: Name = None) -> None:
    """List the built-in models, or print one to copy. Given a file, print it as a sweepax model."""
    if name is None or name in MODELS.names() or not Path(name).suffix:
        _show(MODELS, name)
        return
    from sweepax.models.printing import model_as_toml

    with within(name):
        print(model_as_toml(Path(name).expanduser()), end="")


@app.command()
def examples(name: Name = None) -> None:
    """List the example specs, or print one to copy."""
    _show(EXAMPLES, name)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("sweepax", version("sweepax"))
        raise typer.Exit


@app.callback()
def _before_any_command(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    warnings.showwarning = lambda message, *_, **__: print(f"note: {message}", file=sys.stderr)


def main() -> None:
    try:
        app(prog_name="sweepax")
    except InputError as error:
        _fail(f"error: {error}", 2)
    except (OSError, MemoryError) as error:
        _fail(f"error: {error}", 1)


def _fail(message: str, status: int) -> NoReturn:
    sys.stdout.flush()
    print(message, file=sys.stderr)
    sys.exit(status)


@contextmanager
def _exit_at_once() -> Iterator[None]:
    """For work that writes nothing. JAX can garble or swallow a KeyboardInterrupt as it loads."""
    previous = signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _names(lists: list[str] | None) -> list[str] | None:
    return [name.strip() for text in lists or () for name in text.split(",")] or None


def _store_faults() -> AbstractContextManager[None]:
    from sweepax.locations import store_faults

    return store_faults()


def _plan(spec: str, fixed: list[str] | None, swept: list[str] | None, analysis: str | None) -> Any:
    from sweepax.plan import make_plan
    from sweepax.spec.overrides import Overrides

    return make_plan(spec, Overrides.parse(fixed or [], swept or [], analysis))


def _sweep_facts(spec: dict[str, Any], axes: dict[str, int]) -> dict[str, str]:
    analysis, method = spec["analysis"], spec["solver"].get("method")
    inner = f" in {analysis['parameter']} of {analysis['of']['kind']}" if "of" in analysis else ""
    return {
        "model": spec["model"].get("name", "(unnamed)"),
        "analysis": analysis["kind"] + inner + (f", by {method}" if method else ""),
        "grid": grid_in_words(axes),
    }


def _print_facts(**facts: str) -> None:
    for name, fact in facts.items():
        print(f"{name:<10} {fact}", flush=True)


def _show(shelf: Shelf, name: str | None) -> None:
    if name is not None:
        print(shelf.text(name), end="")
        return
    width = max(map(len, shelf.names()))
    for each in shelf.names():
        print(f"{each:<{width}}  {shelf.summary(each)}")
