"""The command line. Its modules import the library late, so that `--help` is quick."""

from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError, Parameter

from pymc_hb.cli.demo import demo
from pymc_hb.cli.evaluate import evaluate
from pymc_hb.cli.fit import fit
from pymc_hb.cli.points import (
    band_importance,
    classify_parcels,
    estimate_areas,
    fraction_totals,
    label_next,
    validation_points,
)
from pymc_hb.cli.runs import BAD_INPUT, FAILED, INTERRUPTED, complain, plain_warnings
from pymc_hb.cli.saved_runs import compare, predict, refit, sieve, with_classes, write
from pymc_hb.errors import InputError
from pymc_hb.version import __version__

__all__ = ["main"]


def _app() -> App:
    app = App(
        name="pymc-hb",
        help="Unmix, cluster and classify spectral images, from labels that may be wrong.",
        version=__version__,
        default_parameter=Parameter(negative_iterable=(), show_default=False),
        suppress_keyboard_interrupt=False,
    )
    of_runs = demo, fit, refit, compare, predict, evaluate
    of_points = validation_points, estimate_areas, fraction_totals, label_next, classify_parcels
    of_maps = band_importance, sieve, with_classes, write
    commands: list[Callable[..., int]] = [*of_runs, *of_points, *of_maps]
    for order, command in enumerate(commands):
        app.command(command, sort_key=order)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        with plain_warnings():
            status = _app()(
                arguments, print_error=False, exit_on_error=False, result_action="return_value"
            )
    except (InputError, CycloptsError) as error:
        complain("error", error)
        return BAD_INPUT
    except (OSError, MemoryError) as error:
        cause = "There is not enough memory. " if isinstance(error, MemoryError) else ""
        complain("error", f"{cause}{error}")
        return FAILED
    except KeyboardInterrupt:
        complain("stopped", "interrupted before all results were written.")
        return INTERRUPTED
    return status or 0
