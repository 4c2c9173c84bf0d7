"""The methods by which a Result is shown, compared and written."""

from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pymc_hb.results import display
from pymc_hb.results.folder import write_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pymc_hb.results.comparison import Comparison
    from pymc_hb.results.result import Result


class ResultViews:
    """Plots of one panel draw on `ax` or on a new figure, and return the Axes."""

    @property
    def _result(self) -> "Result":
        return cast("Result", self)

    def _plot(self, name: str, ax: "Axes | None" = None) -> Any:
        return import_module("pymc_hb.results.plots").show(self._result, name, ax)

    def plot_image(self, ax: "Axes | None" = None) -> "Axes":
        """Three bands of the image, in true colour where it has those wavelengths."""
        return self._plot("image", ax)

    def plot_labels(self, ax: "Axes | None" = None) -> "Axes":
        """The training labels as they were given."""
        return self._plot("labels", ax)

    def plot_classes(self, ax: "Axes | None" = None) -> "Axes":
        """The most probable class of each pixel."""
        return self._plot("classes", ax)

    def plot_clusters(self, ax: "Axes | None" = None) -> "Axes":
        """The most frequent cluster of each pixel."""
        return self._plot("clusters", ax)

    def plot_uncertainty(self, ax: "Axes | None" = None) -> "Axes":
        """The probability that a pixel's class is not the mapped one."""
        return self._plot("uncertainty", ax)

    def plot_abundances(self) -> "Figure":
        """A map for each endmember, on one scale."""
        return self._plot("abundances")

    def plot_composite(self, ax: "Axes | None" = None) -> "Axes":
        """The three abundances that vary most, as red, green and blue."""
        return self._plot("composite", ax)

    def plot_simplex(self, ax: "Axes | None" = None) -> "Axes":
        """Pixels between the endmembers: exact for three of them, a projection for more."""
        return self._plot("simplex", ax)

    def plot_endmembers(self, ax: "Axes | None" = None) -> "Axes":
        """The endmembers' spectra."""
        return self._plot("endmembers", ax)

    def plot_interaction(self, ax: "Axes | None" = None) -> "Axes":
        """The posterior mean of Q: the share of each cluster in each class."""
        return self._plot("interaction", ax)

    def plot_label_issues(self, ax: "Axes | None" = None) -> "Axes":
        """The patches of `label_issues`, by their probability of being wrong."""
        return self._plot("label_issues", ax)

    def plot_residual(self, ax: "Axes | None" = None) -> "Axes":
        """Where the mixing model fits badly."""
        return self._plot("residual", ax)

    def plot_overview(self) -> "Figure":
        """The main maps that this result has, in one figure."""
        return self._plot("overview")

    def compare(self, other: "Result") -> "Comparison":
        """What changed from this result to `other`, on the same grid."""
        from pymc_hb.results.comparison import compare

        return compare(self._result, other)

    def write(self, folder: str | PathLike, *, overwrite: bool = False) -> None:
        """Write the GeoTIFFs, the labels to check, ``run.nc`` and ``report.html`` to `folder`."""
        write_folder(self._result, Path(folder).expanduser(), overwrite)

    def __repr__(self) -> str:
        return display.as_text(self._result)

    def _repr_html_(self) -> str:
        return display.as_html(self._result)
