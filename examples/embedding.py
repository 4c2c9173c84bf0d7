"""Write a raster's DINOv2 embedding, for `pymc-hb fit --features`.

    pip install torch transformers rasterio
    python examples/embedding.py scene.tif embedding.tif --bands 3 2 1

The network is by Oquab and others (2023), and is downloaded on first use. The image must fit in
memory, and so must 96 bytes for each of its pixels.
"""

import argparse
from itertools import product

import numpy as np
import rasterio

NETWORK = "facebook/dinov2-small"
TOKEN, CELL, WINDOW = 14, 4, 128
"""Windows of the image are enlarged, so that one of the network's tokens covers a cell."""
MEAN, SD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def as_picture(image: np.ndarray) -> np.ndarray:
    """(y, x, 3) in the network's units: the first bands of a few, or the components of many."""
    valid = np.isfinite(image).all(-1)
    centred = np.where(valid[..., None], image - image[valid].mean(0), 0)
    if image.shape[2] > 4:
        centred = centred @ np.linalg.eigh(np.cov(centred[valid].T))[1][:, ::-1]
    colours = centred[..., np.arange(3) % image.shape[2]]
    low, high = np.percentile(colours[valid], [1, 99], axis=0)
    return (((colours - low) / (high - low + 1e-12)).clip(0, 1) - MEAN) / SD


def embed(image: np.ndarray, network: str = NETWORK) -> np.ndarray:
    """(y / CELL, x / CELL, feature), rounded up, of an image (y, x, band) with NaN for no data."""
    import torch
    from transformers import AutoModel

    model, (height, width) = AutoModel.from_pretrained(network).eval(), image.shape[:2]
    padding = [(0, -height % WINDOW), (0, -width % WINDOW), (0, 0)]
    picture = np.pad(as_picture(image), padding, "symmetric").astype("f4")
    side = WINDOW // CELL
    found = np.empty((*np.floor_divide(picture.shape[:2], CELL), model.config.hidden_size), "f4")
    for y, x in product(range(0, height, WINDOW), range(0, width, WINDOW)):
        window = torch.from_numpy(picture[y : y + WINDOW, x : x + WINDOW]).permute(2, 0, 1)
        enlarged = torch.nn.functional.interpolate(window[None], side * TOKEN, mode="bicubic")
        with torch.no_grad():
            tokens = model(enlarged).last_hidden_state[0, -side * side :]
        found[y // CELL :, x // CELL :][:side, :side] = tokens.reshape(side, side, -1).numpy()
    return found[: -(-height // CELL), : -(-width // CELL)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image")
    parser.add_argument("out")
    parser.add_argument("--bands", type=int, nargs=3, help="red, green and blue, counted from 1")
    parser.add_argument("--network", default=NETWORK, help="a DINOv2 model's name or folder")
    given = parser.parse_args()
    with rasterio.open(given.image) as file:
        image = file.read(given.bands, masked=True).astype("f4").filled(np.nan)
        transform = file.transform * rasterio.Affine.scale(CELL)
        place = {"crs": file.crs, "transform": transform, "dtype": "float32"}
    found = embed(image.transpose(1, 2, 0), given.network).transpose(2, 0, 1)
    count, height, width = found.shape
    with rasterio.open(given.out, "w", "GTiff", width, height, count, **place) as file:
        file.write(found)


if __name__ == "__main__":
    main()
