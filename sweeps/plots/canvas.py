"""Holds the figure that a picture is drawn on, applies its options and gathers its notes."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweepax.errors import InputError, brief, suggestion
from sweepax.plots.labels import columns as columns_of
from sweepax.plots.labels import label, literal, setting
from sweepax.plots.styles import spec_of
from sweepax.spec.design import POINT
from sweepax.spec.plot import Plot
from sweepax.spec.stored import labels_in

_OURS, _NOTES = "sweepax-title", "sweepax-notes"  # by which a later call knows these texts
_NEEDS = {
    "against": "this picture has no phase portrait",
    "reduce": "this picture has no dimension to reduce",
    "histogram": "this picture has no runs to count",
    "cmap": "this picture has no colours that stand for numbers",
    "contours": "they need a heat map of one variable that isn't a flag or a count",
}


class Picture(Figure):
    """A notebook shows this figure without pyplot having been loaded."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


class Canvas:
    """Notices which options are read, so that one that has had no effect can be refused."""

    def __init__(self, options: Plot | None = None, ax: Any = None) -> None:
        self.options, self.axes = options or Plot(), list[Axes]()
        self._lent = [] if ax is None else list(np.ravel(ax))
        if ax is not None and not (self._lent and all(isinstance(x, Axes) for x in self._lent)):
            raise InputError(f"ax: expected matplotlib's Axes, or a list of them, not {brief(ax)}")
        own = self._lent[0].figure.figure if self._lent else None  # above any subfigure
        self.figure: Figure = own or Picture((7, 5), 80, layout="constrained")
        self._earlier_title = self._lent[0].get_title() if self._lent else ""
        self._earlier = self._lent[0].get_legend_handles_labels()[0] if self._lent else []
        self._notes, self._read = list[str](), set[str]()
        self._scaled, self._labelled = set[str](), set[str]()

    @property
    def lent(self) -> int:
        """Counts how many axes the caller has given."""
        return len(self._lent)

    def panels(
        self, count: int = 1, across: int = 1, size: tuple[float, float] = (7, 5), **shared: Any
    ) -> list[Axes]:
        """Gives the panels row by row, from the top left."""
        if self._lent and self.lent != count:
            raise InputError(
                f"ax: this picture has {count} panel{'s' * (count > 1)}, and {self.lent} axes are "
                "given. Give as many, or choose one panel with select and variables"
            )
        self.axes = self._lent
        if not self._lent:
            self.figure.set_size_inches(size)
            grid = self.figure.subplots(math.ceil(count / across), across, squeeze=False, **shared)
            for index, ax in enumerate(grid.ravel()[count:], count):
                grid.ravel()[index - across].tick_params(labelbottom=True)
                ax.remove()
            self.axes = list(grid.ravel()[:count])
        return self.axes

    def option(self, key: str) -> Any:
        self._read.add(key)
        return getattr(self.options, key)

    def forced(self, names: Sequence[str]) -> dict[str, Any]:
        """Gives the `log` and `limits` of a scale that these names share."""
        options = self.options
        self._scaled.update(names)
        logs = {x in options.log for x in names if x in (*options.log, *options.linear)}
        limits = {options.limits[x] for x in names if x in options.limits}
        for key in ["log"] * (len(logs) > 1) + ["limits"] * (len(limits) > 1):
            raise InputError(f"{key}: {' and '.join(names)} share an axis, and so its scale")
        return {"log": next(iter(logs), None), "limits": next(iter(limits), (None, None))}

    def named(self, name: object) -> str | None:
        self._labelled.add(str(name))
        return self.options.labels.get(str(name))

    def label(self, x: xarray.DataArray) -> str:
        return label(x) if (own := self.named(x.name)) is None else own

    def setting(self, data: xarray.Dataset, name: str) -> str:
        return setting(data, name, self.named(name))

    def note(self, *sentences: str) -> None:
        self._notes += [literal(x) for x in sentences if literal(x) not in self._notes]

    def finish(
        self, data: xarray.Dataset, handles: list[Any], columns: int = 4, title: str | None = None
    ) -> None:
        """Adds a title that names the model and whatever is fixed, a legend and the notes."""
        fixed = [str(name) for name, x in data.coords.items() if not x.ndim and name != POINT]
        if labels := labels_in(data):  # which tell a point without its many columns
            fixed = [x for x in fixed if x in labels or x not in columns_of(data)]
        parts = [*(self.setting(data, name) for name in fixed), data.attrs.get("replicates")]
        model = literal(spec_of(data).get("model", {}).get("name", ""))
        usual = ": ".join(filter(None, (model, ", ".join(filter(None, parts)))))
        if self.options.title is not None and "replicates" in data.attrs:
            self.note(f"This is the {data.attrs['replicates']}.")
        if self._lent:
            self._finish_within(title or usual, handles)
            return
        title = (title or usual) if self.options.title is None else self.options.title
        self.figure.suptitle(title, fontsize="medium", wrap=True)
        if handles or self._notes:
            self._legend(handles, columns)

    def _legend(self, handles: list[Any], columns: int) -> None:
        """Puts the legend below the panels, under the notes. The figure grows for a long one."""
        (width, height), notes = self.figure.get_size_inches(), self._wrapped(1)
        longest = max((len(x.get_label()) for x in handles), default=0)
        columns = max(1, min(len(handles), columns, int(13 * width) // (longest + 8)))
        rows = math.ceil(len(handles) / columns) + notes.count("\n")
        self.figure.set_size_inches(width, height + 0.2 * max(0, rows - 2))
        keys: Any = {"loc": "outside lower center", "frameon": False, "title_fontsize": "small"}
        legend = self.figure.legend(handles=handles, ncols=columns, title=notes, **keys)
        legend.get_title().set(color="0.3", multialignment="center")

    def _finish_within(self, usual: str, handles: list[Any]) -> None:
        """The rest of the caller's figure is left as it is."""
        first, last = self.axes[0], self.axes[-1]
        if self._earlier:
            handles = self._overlaid(usual, handles)
        title = ("" if self._earlier else usual) if (own := self.options.title) is None else own
        if title:
            own = first.get_title() if first.get_title() != self._earlier_title else ""
            text = first.set_title("\n".join(filter(None, (title, own))), fontsize="medium")
            text.set_gid(_OURS if self.options.title is None else None)
        if handles:
            first.legend(handles=handles, fontsize="small")
        for old in [x for x in last.texts if x.get_gid() == _NOTES]:
            earlier = " ".join(old.get_text().split())
            self._notes = [earlier, *(x for x in self._notes if x not in earlier)]
            old.remove()
        if notes := self._wrapped(last.get_position().width):
            keys: Any = {"ha": "center", "va": "top", "size": "small", "color": "0.3"}
            last.annotate(notes, (0.5, -0.3), xycoords=last.xaxis.label, gid=_NOTES, **keys)

    def _overlaid(self, title: str, handles: list[Any]) -> list[Any]:
        """Lines from several calls have no one title, so the legend says what each holds fixed."""
        ax = self.axes[0]
        before = ax.get_title() if ax.title.get_gid() == _OURS else ""
        for line in (lines := ax.get_legend_handles_labels()[0]):
            if words := before if line in self._earlier else title:
                line.set_label(f"{line.get_label()} ({words})")
        if before:
            ax.set_title("")
        return lines + [x for x in handles if x not in lines]

    def _wrapped(self, share: float) -> str:
        return textwrap.fill(
            " ".join(self._notes), int(14 * share * self.figure.get_figwidth()) + 1
        )

    def refuse_unused(self, given: Plot) -> None:
        for key, reason in _NEEDS.items():
            if getattr(given, key) and key not in self._read:
                raise InputError(f"{key}: {reason}")
        for key in ("log", "linear", "limits", "labels"):
            known, has = (self._labelled, "label") if key == "labels" else (self._scaled, "scale")
            for name in (name for name in getattr(given, key) if name not in known):
                advice = suggestion(name, sorted(known))
                raise InputError(f"{key}: {brief(name)} has no {has} in this picture. {advice}")
