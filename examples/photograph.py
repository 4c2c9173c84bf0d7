"""The framework on a colour photograph: a few strokes, one of them partly wrong, become a map.

The picture is scikit-learn's "china.jpg" (danielbuechele, CC BY 2.0). The strokes are made here.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_sample_image

import pymc_hb as hb

NAMES = {1: "sky and lake", 2: "building", 3: "trees"}


def features_of(photo: np.ndarray) -> np.ndarray:
    """(H, W, 3): how bright, how red and how varied in hue each pixel's surroundings are."""
    red, green, blue = photo.transpose(2, 0, 1)
    redness = (red - green) / (red + green + blue + 0.1)
    layers = [gaussian_filter(green, 1), gaussian_filter(redness, 2)]
    return np.dstack([*layers, np.log(gaussian_filter(abs(redness - layers[1]), 2) + 0.003)])


if __name__ == "__main__":
    photo = load_sample_image("china.jpg")[::4, ::4] / 255
    strokes = np.zeros(photo.shape[:2], int)
    strokes[5:75:8, 90:135], strokes[25:92:6, 38:68], strokes[84:106:5, 95:155] = 1, 2, 3
    strokes[45:75:8, 148:158] = strokes[90:106:5, 3:25] = 3
    strokes[13, 100:115] = 3  # Wrong: this is sky.
    labels = xr.DataArray(strokes, dims=("y", "x"), attrs={"class_names": NAMES})

    with pm.Model():
        classes = hb.stages.class_field(labels, confidence=0.9, beta=1.0, proportions=[1, 1, 1])
        clusters = hb.stages.cluster_field(10, classes, sum_out=True)
        hb.stages.gaussian_features(clusters, features_of(photo), covariance="full")
        result = hb.sample(draws=100, tune=50, seed=0)

    print(result.label_issues[["row", "column", "given_name", "suggested_name", "probability"]])
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 3), layout="constrained")
    left.imshow(photo)
    left.set_axis_off()
    result.plot_labels(middle)
    result.plot_classes(right)
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "photograph.png")
