import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from rasterio import Affine

from pymc_hb import InputError
from pymc_hb.products.palette import class_colors
from pymc_hb.products.plots import PLOTS
from pymc_hb.products.plots.canvas import MAX_SIDE
from tests.support.class_maps import with_old_map
from tests.support.made_up import (
    AWKWARD_NAMES,
    CLASS_MAPS,
    LABEL_MAPS,
    MIXING_MAPS,
    made_up_result,
)


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_draws_names_that_are_not_valid_mathtext(name):
    drawn = getattr(with_old_map(made_up_result(names=AWKWARD_NAMES)), f"plot_{name}")()
    assert isinstance(drawn, Figure) == (
        name in ("abundances", "cover", "overview", "change", "signatures")
    )
    drawn.figure.draw_without_rendering()


@pytest.mark.parametrize("name", ["classes", "labels"])
def test_map_and_legend_show_the_same_colours(name):
    result = made_up_result((-3, 0, 70_000), ("oak", "ash", "elm"), given_colors={"0": "#1F77B4"})
    ax = getattr(result, f"plot_{name}")(Figure().add_subplot())
    colors, picture, legend = class_colors(result._run), ax.images[-1].get_array(), ax.get_legend()
    assert colors[0] == "#1f77b4"
    assert len(set(colors.values())) == 3
    assert [to_hex(picture[2, column]) for column in (0, 6, 12)] == list(colors.values())
    assert [to_hex(h.get_facecolor()) for h in legend.legend_handles] == list(colors.values())
    assert [text.get_text() for text in legend.get_texts()] == ["oak", "ash", "elm"]
    assert picture[0, 0, 3] == 0
    assert not pyplot.get_fignums()


@pytest.mark.filterwarnings("error::UserWarning")
def test_255_classes_have_255_colours_and_a_legend_that_fits():
    result = made_up_result(
        range(1, 256), [f"a long class name, {i}" for i in range(255)], (8, 255)
    )
    assert len(set(class_colors(result._run).values())) == 255
    ax = result.plot_classes()
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_texts()[-1].get_text() == "and 212 more"


def test_a_large_map_is_thinned_without_losing_a_point_label():
    result = made_up_result(shape=(2100, 9))
    result._run.maps = result.maps.chunk(y=256)
    assert len(result.plot_uncertainty().images[0].get_array()) <= MAX_SIDE
    result.maps["labels"] = result.maps["labels"].where(result.maps["label_patches"] == 3)
    assert np.count_nonzero(result.plot_labels().images[-1].get_array()[..., 3]) == 1


def test_names_that_no_font_can_draw_get_their_ids(monkeypatch):
    monkeypatch.setattr("pymc_hb.products.plots.maps.fonts_for", lambda _: None)
    legend = made_up_result(names="森水田").plot_classes().get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["1: 森", "2: 水", "5: 田"]


def test_north_is_up_whichever_way_the_rows_run():
    south_first = made_up_result(transform=Affine(30, 0, 400_000, 0, 30, 5_800_000))
    assert made_up_result().plot_labels().yaxis_inverted()
    assert not south_first.plot_labels().yaxis_inverted()


def test_the_columns_of_q_carry_their_cluster_numbers():
    result = made_up_result()
    ax = result.plot_interaction()
    order = [int(tick.get_text()) for tick in ax.get_xticklabels()]
    expected = result.idata.posterior["interaction"].values.mean((0, 1))[:, order]
    np.testing.assert_allclose(ax.images[0].get_array(), expected)


@pytest.mark.parametrize(
    ("without", "name", "cause"),
    [
        (CLASS_MAPS, "classes", "without labels"),
        (CLASS_MAPS, "interaction", "no interaction matrix"),
        ((), "change", "without an old map"),
        (LABEL_MAPS, "label_issues", "no training labels"),
        (MIXING_MAPS, "image", "no picture of the image"),
        (MIXING_MAPS, "endmembers", "no endmembers"),
    ],
)
def test_a_missing_map_is_named(without, name, cause):
    with pytest.raises(InputError, match=cause):
        getattr(made_up_result(without=without), f"plot_{name}")()
    assert not pyplot.get_fignums()


def test_classes_get_the_usual_colours_of_their_names_unless_the_user_gave_one():
    names = ("Open water", "mixedForest", "urban trees", "non-forest", "Crops", "lake")
    result = made_up_result(range(1, 7), names, given_colors={"6": "#ff00ff"})
    colors = class_colors(result._run)
    red, green, blue = np.array([to_rgb(color) for color in colors.values()]).T
    assert blue[0] > green[0] > red[0]
    assert (green > np.maximum(red, blue)).tolist() == [False, True, True, False, False, False]
    assert min(red[4], green[4]) > 2 * blue[4]
    assert colors[6] == "#ff00ff"
    assert len(set(colors.values())) == 6


def test_the_scale_bar_is_true_on_the_ground():
    def bars(result):
        ax = result.plot_classes()
        return [
            (b.txt_label.get_text(), b.size_bar.get_children()[0].get_width()) for b in ax.artists
        ]

    assert bars(made_up_result()) == [("100 m", pytest.approx(100 / 30, rel=0.002))]
    assert bars(made_up_result(transform=None)) == []


def test_suspect_patches_carry_the_numbers_of_their_table():
    result = made_up_result()
    (number,) = result.plot_label_issues().texts
    assert (number.get_text(), number.xy) == (str(result.label_issues["patch"][0]), (0, 5))
