"""What each class is made of: its clusters, with their areas and their mean abundances."""

import numpy as np
import pandas as pd

from pymc_hb.inference.run import Run
from pymc_hb.io.maps import strips
from pymc_hb.products.ground import pixel_hectares
from pymc_hb.products.text import endmember_names


def subtype_table(run: Run) -> pd.DataFrame | None:
    return run.derived(_table) if {"classes", "clusters"} <= run.maps.keys() else None


def _table(run: Run) -> pd.DataFrame:
    maps, parts = run.maps, []
    hectares, shares = pixel_hectares(maps["classes"]), maps.get("abundances")
    names = [] if shares is None or shares.ndim != 3 else endmember_names(shares)
    for strip in strips(len(maps["classes"])):
        clusters = maps["clusters"][strip].values
        valid = clusters >= 0
        keys = [maps["classes"][strip].values[valid], clusters[valid]]
        areas = hectares(np.arange(strip.start, strip.stop))[valid] if hectares else np.nan
        values = np.ones((valid.sum(), 2 + len(names)))
        values[:, 1] = areas
        if names:
            values[:, 2:] = maps["abundances"][strip].values[valid]
        parts.append(pd.DataFrame(values).groupby(keys).sum(min_count=1))
    sums = pd.concat(parts).groupby(level=[0, 1]).sum(min_count=1)
    ids, pixels = sums.index.get_level_values(0), sums[0].to_numpy()
    columns = {
        "class_id": ids,
        "cluster": sums.index.get_level_values(1),
        "share": pixels / sums[0].groupby(level=0).transform("sum").to_numpy(),
        "pixels": pixels.astype(int),
        "hectares": sums[1].to_numpy(),
    }
    for i, name in enumerate(names):
        columns[f"{name} (abundance)" if name in columns else name] = (
            sums[2 + i].to_numpy() / pixels
        )
    table = pd.DataFrame(columns)
    return table.sort_values(["class_id", "share"], ascending=[True, False], ignore_index=True)


def cluster_classes(run: Run) -> dict[int, int]:
    """For each mapped cluster, the class id that holds most of it; in the order of the table."""
    if (table := subtype_table(run)) is None:
        return {}
    main = table.loc[np.sort(table.groupby("cluster")["pixels"].idxmax())]
    return dict(zip(main["cluster"].tolist(), main["class_id"].tolist(), strict=True))


def cluster_names(run: Run) -> dict[int, str]:
    """Such as "forest, cluster 4"."""
    return {k: f"{run.class_names[j]}, cluster {k}" for k, j in cluster_classes(run).items()}
