"""Files to xarray: images, labels, endmembers and one-band maps."""

from pymc_hb.io.images import open_image
from pymc_hb.io.labels import open_labels
from pymc_hb.io.libraries import open_endmembers
from pymc_hb.io.maps import open_map

__all__ = ["open_endmembers", "open_image", "open_labels", "open_map"]
