"""Plots along the bands, by wavelength or by date."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_hb.inference.run import Run
from pymc_hb.io.bands import by_date
from pymc_hb.io.cube import names_of_bands
from pymc_hb.products import profiles
from pymc_hb.products.palette import class_colors, cluster_colors, endmember_colors
from pymc_hb.products.plots.canvas import add_legend, set_title
from pymc_hb.products.profiles import subtype_table
from pymc_hb.products.text import endmember_names, for_plot

FEW_BANDS, MOST_PANELS, LEAST_SHARE = 20, 24, 0.02


class BandAxis:
    """Where the bands of `spectra` lie on a plot. A series has a stretch for each variable."""

    def __init__(self, spectra: xr.DataArray | xr.Dataset) -> None:
        days = {day: bands for day, bands in by_date(names_of_bands(spectra)).items() if day}
        self.ticks: dict[float, str] = {}
        if len(days) > 1:
            self._by_date(days)
            return
        is_known = "wavelength" in spectra.coords and spectra["wavelength"].notnull().any()
        self.label = "Wavelength (nm)" if is_known else "Band"
        places = spectra["wavelength" if is_known else "band"].values
        is_numbered = places.dtype.kind in "iuf"
        places = places.astype(float) if is_numbered else np.arange(len(places)) + 1.0
        self.order = np.argsort(places) if len(places) <= FEW_BANDS else np.arange(len(places))
        self.places = places[self.order]
        # Lines break at dropped bands, and where two detectors overlap.
        steps = np.diff(self.places) if len(places) > FEW_BANDS else np.ones(1)
        steps = steps / np.nanmedian(steps)
        self.breaks = np.flatnonzero((steps < 0) | (steps > 4)) + 1

    def _by_date(self, days: dict) -> None:
        variables = list(dict.fromkeys(name for bands in days.values() for name in bands.values()))
        first, last = min(days), max(days)
        span = (last - first).days
        found = sorted(
            (variables.index(name) * 1.15 + (day - first).days / span, variables.index(name), band)
            for day, bands in days.items()
            for band, name in bands.items()
        )
        self.places, stretches, self.order = map(np.array, zip(*found, strict=True))
        self.breaks, self.label = np.flatnonzero(np.diff(stretches)) + 1, "Date"
        if len(variables) > 1:
            self.label = f"Date, from {first} to {last} for each variable"
            self.ticks = {1.15 * i + 0.5: for_plot(name, 8) for i, name in enumerate(variables)}
        else:
            self.ticks = {at: str(first + at * (last - first)) for at in (0.0, 0.5, 1.0)}

    def draw(self, ax: Axes, mean: Any, sd: Any = None, **style: Any) -> None:
        x = np.insert(self.places, self.breaks, np.nan)
        both = np.array([mean, 0 * mean if sd is None else sd], float)[:, self.order]
        y, reach = np.insert(both, self.breaks, np.nan, 1)
        marker = "o" if len(x) <= FEW_BANDS else ""
        usual: dict[str, Any] = {"linewidth": 1.3, "marker": marker, "markersize": 3}
        ax.plot(x, y, **usual | style)
        if sd is not None:
            ax.fill_between(x, y - reach, y + reach, color=style["color"], alpha=0.2, linewidth=0)

    def frame(self, ax: Axes, title: str, unit: str | None = "Value, in the image's unit") -> None:
        if self.ticks:
            ax.set_xticks(list(self.ticks), list(self.ticks.values()), fontsize=8)
        elif self.label == "Band":
            ax.locator_params(axis="x", integer=True)
        ax.set(xlabel=self.label, ylabel=unit)
        ax.spines[["top", "right"]].set_visible(False)
        set_title(ax, title)


def endmembers(run: Run, ax: Axes) -> None:
    assert run.endmembers is not None
    spectra = run.endmembers.dropna("band")
    axis, names, has_sd = BandAxis(spectra), endmember_names(spectra), "sd" in spectra.coords
    for spectrum, color in zip(spectra, colors := endmember_colors(names), strict=True):
        axis.draw(ax, spectrum.values, 2 * spectrum["sd"].values if has_sd else None, color=color)
    axis.frame(ax, "Endmembers" + (", ± 2 standard deviations" if has_sd else ""))
    add_legend(ax, names, colors, is_whole=True)


def band_misfit(run: Run, ax: Axes) -> None:
    assert run.signatures is not None
    axis = BandAxis(run.signatures)
    axis.draw(ax, run.signatures["band_misfit"].values, color="#1d2733")
    axis.frame(ax, "Misfit of each band", "RMS error, in the image's unit")
    ax.set_ylim(0)


def band_importance(run: Run, ax: Axes) -> None:
    found, unit = profiles.band_importance(run), "Information on the class, in bits"
    if "date" in found.dims:
        ax.plot(found["date"].values, found.values, color="#1d2733", marker="o", markersize=3)
        ax.set(ylabel=unit)
        ax.tick_params(axis="x", labelrotation=30)
        set_title(ax, "Dates that tell the classes apart")
    else:
        (axis := BandAxis(found)).draw(ax, found.values, color="#1d2733")
        axis.frame(ax, "Bands that tell the classes apart", unit)
    ax.set_ylim(0)


def signatures(run: Run, figure: Figure) -> None:
    """A panel for each class with its sub-types; without classes, one with the clusters."""
    found, table = run.signatures, subtype_table(run)
    assert found is not None
    panels = list(run.class_names.items())[:MOST_PANELS] or [(-1, "Clusters")]
    columns = min(len(panels), 3 if len(panels) != 4 else 2)
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(max(4.2 * columns, 6.5), 2.9 * rows + 0.4)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    axis, colors = BandAxis(found), cluster_colors(run) if "clusters" in run.maps else {}
    for place, (ax, (j, name)) in enumerate(zip(grid, panels, strict=False)):
        shown = {k: f"cluster {k}" for k in colors} if j < 0 else {}
        if table is not None:
            own = table[(table["class_id"] == j) & (table["share"] >= LEAST_SHARE)]
            shares = zip(own["cluster"], own["share"], strict=True)
            shown = {k: f"cluster {k}: {share:.0%}" for k, share in shares}
        for k in shown:
            spectrum = (found[f"cluster_{part}"].values[k] for part in ("mean", "sd"))
            axis.draw(ax, *spectrum, color=colors[k], label=shown[k])
        if j >= 0 and len(shown) != 1:
            mean, sd = (found[f"class_{part}"].sel(class_id=j).values for part in ("mean", "sd"))
            dotted = {"color": "0.2", "linestyle": ":", "marker": ""}
            style = dotted if shown else {"color": class_colors(run)[j]}
            axis.draw(ax, mean, None if shown else sd, label="the class", **style)
        axis.frame(ax, for_plot(name), None if place % columns else "Mean ± 1 standard deviation")
        ax.legend(frameon=False, fontsize=8, ncols=1 + len(shown) // 8)
    for ax in grid[len(panels) :]:
        ax.remove()
