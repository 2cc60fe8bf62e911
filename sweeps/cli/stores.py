"""Defines the commands that read a store."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from sweepax.cli.common import Backend, fail, print_facts, sweep_facts
from sweepax.errors import store_faults
from sweepax.results.report import by_status, status_lines
from sweepax.running.audit_record import audit_line, recorded_audit
from sweepax.running.units import size_in_words

Select = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Take part of a coordinate. Also A,B,C or LOW:HIGH."),
]
Variables = Annotated[
    list[str] | None, typer.Option("--variables", "--variable", metavar="A,B", help="Take these.")
]
Texts = list[str] | None
StoreName = Annotated[str, typer.Argument(metavar="STORE", help="A path or URL.")]


def info(
    store: StoreName,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
) -> None:
    """Show a store's progress, and its points by status."""
    from sweepax.running.notices import notices_from
    from sweepax.storage.folders import folder_at
    from sweepax.storage.store import Store

    with store_faults():
        opened = Store(folder_at(store))
        tally, chunks, attrs = opened.tally(), opened.chunks, opened.attrs
        notices = notices_from(opened.notes(tally), tally.points)
    counts = by_status(tally.counts, chunks.points)
    spec, axes = json.loads(attrs["spec"]), dict(zip(opened.dims, chunks.shape, strict=True))
    versions, others = json.loads(attrs["versions"]), json.loads(attrs.get("resumed_with", "[]"))
    reused = json.loads(attrs.get("reused", "null"))
    if as_json:
        facts = {
            "complete": tally.points == chunks.points,
            "points": chunks.points,
            "points_done": tally.points,
            "chunks": chunks.count,
            "chunks_done": len(tally.chunks),
            "status": {status.word: count for status, count in counts.items()},
            "notices": notices,
            "audit": recorded_audit(attrs),
            "reused": reused,
            "axes": axes,
            **{key: attrs[key] for key in ("format_version", "backend", "device")},
            "versions": versions,
            "resumed_with": others,
            "spec": spec,
        }
        print(json.dumps(facts, indent=2))
        return
    releases = dict.fromkeys([versions["sweepax"], *(x["versions"]["sweepax"] for x in others)])
    print_facts(
        **sweep_facts(spec, axes),
        backend=f"{attrs['backend']} on {attrs['device']}",
        sweepax=", and the rest computed by ".join(releases),
        progress=f"{tally.points:,} of {chunks.points:,} points "
        f"({100 * tally.points // chunks.points}%), "
        f"{len(tally.chunks):,} of {chunks.count:,} chunks",
    )
    print(*status_lines(counts, spec), *(f"note: {x['message']}" for x in notices), sep="\n")
    if reused:
        origins = ", ".join(source["store"] for source in reused["sources"])
        print(f"{reused['points']:,} points were copied from {origins}")
    if findings := recorded_audit(attrs):
        print(audit_line(findings))


def audit(
    store: StoreName,
    points: Annotated[int, typer.Option(metavar="N", min=1, help="How many to check.")] = 64,
    backend: Backend = None,
) -> None:
    """Run some of a store's points again more finely. Exits with 1 if results change."""
    from sweepax.results.auditing import audit_store
    from sweepax.running.backends import Options

    findings = audit_store(store, points, Options(backend))
    print(audit_line(findings))
    raise typer.Exit(1 if findings["changed"] else 0)


def verify(
    store: StoreName,
    repair: Annotated[
        bool, typer.Option("--repair", help="Mark faulty chunks as pending.")
    ] = False,
) -> None:
    """Find a store's damaged and missing files. Exits with 1 if any are left."""
    from sweepax.results import verifying

    faults = verifying.verify(store, repair=repair)
    for fault in faults:
        print(f"{fault.problem}: {fault.key}")
    count = f"{len(faults):,} faulty file{'s' * (len(faults) > 1)}"
    if faults and not repair:
        fail(f"{store} has {count}. Use --repair, and then run the sweep again", 1)
    print(
        f"{store} is repaired of {count}: run the sweep again to fill it"
        if faults
        else f"{store} is sound"
    )
    info(store)


def export(
    store: StoreName,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A .csv, .parquet or .nc file.")],
    select: Select = None,
    variables: Variables = None,
) -> None:
    """Write a store as a table or as netCDF."""
    from sweepax.results import exporting
    from sweepax.results.selection import parse_names, parse_selection

    exporting.export(
        store, out, select=parse_selection(select or []), variables=parse_names(variables)
    )
    print(f"{out}: {size_in_words(Path(out).expanduser().stat().st_size)}")


def _flag(metavar: str, words: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=words)


def plot(
    store: StoreName,
    out: Annotated[str, _flag("FILE", "A .png, .pdf or .svg.", "--output", "-o")],
    variables: Annotated[
        Texts, _flag("A,B", "Names, or expressions of them.", "--variables", "--variable")
    ] = None,
    axes: Annotated[
        Texts, _flag("X,Y,…", "Dimensions: across, up, then columns and rows of tiles.")
    ] = None,
    select: Select = None,
    against: Annotated[str | None, _flag("X", "A phase portrait, with this across.")] = None,
    reduce: Annotated[
        Texts, _flag("NAME=HOW", "Sum up a dimension by its min, max, mean, median or sum.")
    ] = None,
    histogram: Annotated[
        bool | None, typer.Option(help="Draw the distribution over the seeds or the points.")
    ] = None,
    log: Annotated[Texts, _flag("A,B", "Give these a logarithmic scale.")] = None,
    linear: Annotated[Texts, _flag("A,B", "Give these a linear scale.")] = None,
    limits: Annotated[Texts, _flag("NAME=LOW:HIGH", "A scale's ends. One may be left out.")] = None,
    cmap: Annotated[str | None, _flag("NAME", "A matplotlib colour map.")] = None,
    contours: Annotated[str | None, _flag("N|A,B", "A count of contours, or their levels.")] = None,
    title: Annotated[str | None, _flag("TEXT", "The picture's title.")] = None,
    labels: Annotated[Texts, _flag("NAME=TEXT", "What to call it.", "--labels", "--label")] = None,
) -> None:
    """Draw a store, finished or not. The defaults are those in its spec's plot table."""
    flags = {key: value for key, value in locals().items() if key not in ("store", "out")}
    from sweepax.plots import options, plotting

    plotting.plot(store, out, **options.parsed(**flags))
    print(f"{out} is drawn")


def inspect(
    store: StoreName,
    out: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg.")
    ],
    select: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="The point: give each axis.")
    ] = None,
    variables: Variables = None,
    axes: Annotated[
        list[str] | None, typer.Option(metavar="X,Y", help="The phase portrait's two variables.")
    ] = None,
    spec: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The sweep's spec, if the store can't hold its model."),
    ] = None,
) -> None:
    """Draw the run behind one point of a store."""
    from sweepax.plots import plotting
    from sweepax.results import inspecting
    from sweepax.results.selection import parse_names, parse_selection

    plotting.picture_path(out)  # refused before the run, which may be long
    run = inspecting.inspect(store, parse_selection(select or []), spec=spec)
    plotting.plot(run, out, variables=parse_names(variables), axes=parse_names(axes))
    print(f"{out} is drawn")


def sensitivity(
    store: StoreName,
    picture: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Draw a bar chart there.")
    ] = None,
    variables: Variables = None,
    select: Select = None,
) -> None:
    """Rank the parameters of a Saltelli sample by their Sobol indices."""
    from sweepax.results import sensitivity as ranking
    from sweepax.results.selection import parse_names, parse_selection

    if picture is not None:
        from sweepax.plots.plotting import picture_path, plot

        path = picture_path(picture)
    chosen = parse_selection(select or [])
    found = ranking.sensitivity(store, variables=parse_names(variables), select=chosen)
    for name in json.loads(found.attrs[ranking.SENSITIVITY])["variables"]:
        print(*_table(found, name), sep="\n")
    if picture is not None:
        plot(found, path)
        print(f"{picture} is drawn")


def _table(found: Any, name: str) -> list[str]:
    """Lists the parameters, from the most important down."""
    total = found[f"{name}_total"]
    if dims := [str(dim) for dim in total.dims[1:] if total.sizes[dim] > 1]:
        return [f"{name}: its indices vary along {', '.join(dims)}. Use --select, or draw them"]
    if total.isnull().all():
        return [f"{name}: no indices"]
    found = found.isel(dict.fromkeys(total.dims[1:], 0))
    width = max(len(name), *(len(x) + 2 for x in total["parameter"].values))
    lines = [f"{name:{width}}  {'first order (95% limits)':26}  total (95% limits)"]
    for parameter in found["parameter"].sortby(-found[f"{name}_total"]).values:
        own = found.sel(parameter=parameter)
        first, whole = (
            "{:z.3f} ({:z.3f} to {:z.3f})".format(
                *(own[f"{name}_{order}{ending}"].item() for ending in ("", "_low", "_high"))
            )
            for order in ("first", "total")
        )
        lines.append(f"  {parameter:{width - 2}}  {first:26}  {whole}")
    return lines
