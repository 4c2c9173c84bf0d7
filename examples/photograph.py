"""The framework on a colour photograph: a few strokes, one of them partly wrong, become a map.

The picture is scikit-learn's "china.jpg" (danielbuechele, CC BY 2.0). The strokes are made here.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from sklearn.datasets import load_sample_image

import pymc_hb as hb

NAMES = ["sky", "building", "trees"]

if __name__ == "__main__":
    photo = load_sample_image("china.jpg")[::4, ::4] / 255
    # Flat areas of a JPEG repeat one value exactly, which no Gaussian cluster expects.
    colours = photo + np.random.default_rng(0).normal(0, 0.01, photo.shape)
    labels = np.zeros(photo.shape[:2], int)
    labels[5:45:10, 80:150], labels[35:75:8, 35:58], labels[88:105:5, 90:155] = 1, 2, 3
    labels[15, 100:115] = 3

    with pm.Model():
        classes = hb.stages.class_field(labels, confidence=0.9, beta=1.0, proportions=[1, 1, 1])
        clusters = hb.stages.cluster_field(8, classes, sum_out=True)
        hb.stages.gaussian_features(clusters, colours, covariance="full")
        result = hb.sample(draws=100, tune=50, seed=0)

    print(result.label_issues.head())
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
    left.imshow(photo)
    left.set(title="Classes: " + ", ".join(f"{i} {name}" for i, name in enumerate(NAMES, 1)))
    result.plot_labels(middle)
    result.plot_classes(right)
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "photograph.png")
