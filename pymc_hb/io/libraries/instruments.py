"""Files of one spectrum each: those of field spectrometers, and of USGS and ECOSTRESS."""

import re
import struct
from functools import lru_cache
from pathlib import Path

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.bands import is_wavelength_name, to_nanometres
from pymc_hb.io.files import first_bytes, plain
from pymc_hb.io.libraries.library import Library, from_series, is_percent
from pymc_hb.io.tables import NumberFormat, is_number, read_text

_USGS_RECORD = re.compile(r'[\s"]*(?:splib0|s0)\w+ +Record= *\d+: *([^\n]*)', re.IGNORECASE)
USGS_AXES = re.compile(r"(?i)s(plib)?07\w*?_(wave(length|number)|bandpass|fwhm|resolution)")
"""The names of the files of splib07 that describe its spectrometers."""
_ASD_HEADER = 484


def is_asd(path: Path) -> bool:
    start = first_bytes(path, _ASD_HEADER)
    return bool(re.match(rb"ASD|as[d2-8]", start)) and b"\0\0\0" in start


def read_asd(path: Path) -> Library:
    """The reflectance in a binary file of an ASD FieldSpec: its target over its white reference."""
    data = path.read_bytes()
    kind, first, step, number_type, count = struct.unpack_from("<B4xffB4xH", data, 186)
    dtype = np.dtype(("<f4", "<i4", "<f8")[number_type])
    values = np.frombuffer(data, dtype, count, _ASD_HEADER).astype(float)
    is_reflectance, end = kind == 1, _ASD_HEADER + count * dtype.itemsize
    if data[:3] != b"ASD" and len(data) > end + 20:  # The first version holds the ratio itself.
        has_reference, note = struct.unpack_from("<h16xH", data, end)
        white = np.frombuffer(data, dtype, count, end + 20 + note)
        if (has_reference or is_reflectance) and white.any():
            values, is_reflectance = values / np.where(white > 0, white, np.nan), True
    if not is_reflectance:
        raise InputError(f"{path.name} has no white reference, so it holds no reflectance.")
    return Library(values[None], [path.stem], first + step * np.arange(count))


def read_instrument_text(path: Path, text: str) -> Library | None:
    """None if the text is in none of these formats."""
    text = text.replace("\xa0", " ")
    if record := _USGS_RECORD.match(text):
        return _usgs(path, text, record[1])
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines) if _is_numbers(line)), 0)
    above = [line.strip(' \t",;') for line in lines[:start]]
    pairs = (re.match(r"([^:=]+)[:=]\s*(.*)", line) for line in above)
    said = {plain(pair[1].replace("/", "")): pair[2] for pair in pairs if pair}
    title = " ".join(above[:3])
    last = next((line for line in reversed(above) if line), "")
    has_headings = is_wavelength_name(re.split(r"[\s,;]", last)[0])
    if "yunits" in said and not has_headings:  # ECOSTRESS, and ASTER before it.
        x, y = _columns(path, lines, start, 2)
        name, unit = said.get("name") or path.stem, said["yunits"]
        return _one(path, name, x, said.get("xunits", ""), y / (100 if is_percent(unit) else 1))
    if "ENVI ASCII Plot File" in title:
        names = [v.partition("~~")[0] for k, v in said.items() if k.startswith("column")]
        names[0] = "wavelength" if names[0] == "X Axis" else names[0]
        return from_series(path.name, _columns(path, lines, start, len(names)), names)
    if "USGS Digital Spectral Library" in title:  # splib06, whose third column is an error.
        x, y, _ = _columns(path, [re.sub(r"\*+", " nan ", line) for line in lines], start, 3)
        return _one(path, path.stem, x[x > 0] * 1000, "nm", y[x > 0])
    if "data" in said and last.casefold().startswith("wvl"):  # Spectral Evolution.
        return _spectral_evolution(path, re.split(r"\s*[\t;,]\s*|\s{2,}", last), lines, start)
    if said.get("data") == "" and (path.suffix.lower() == ".sig" or "SIG Data" in title):
        x, _, _, percent = _columns(path, lines, start, 4)
        return _one(path, path.stem, x, "nm", percent / 100)
    return None


def _is_numbers(line: str) -> bool:
    cells = re.findall(r'[^\s;,"*]+', line)
    return len(cells) > 1 and all(map(is_number, cells))


def _columns(path: Path, lines: list[str], start: int, count: int) -> np.ndarray:
    """(count, n): the numbers from the line `start` on."""
    rows = {}
    for number, line in enumerate(lines[start:], start + 1):
        cells = re.findall(r'[^\s;"]+', line.strip(" \t,"))
        cells = cells if len(cells) == count else re.findall(r'[^\s;",]+', line)
        if cells and len(cells) != count:
            where = f"{path.name}, line {number}"
            raise InputError(f"{where}: expected {count} numbers, found {len(cells)}.")
        if cells:
            rows[number] = [cell.rstrip(",") for cell in cells]
    if not rows:
        raise InputError(f"{path.name} has a header but no spectrum.")
    # Instruments write the decimal mark of their computer, and never group the digits.
    has_points = any("." in cell for cells in rows.values() for cell in cells)
    numbers = NumberFormat(path.name, "." if has_points else ",")
    return np.array([[numbers.parse(cell, n) for cell in cells] for n, cells in rows.items()]).T


def _one(path: Path, name: str, x: np.ndarray, unit: str, values: np.ndarray) -> Library:
    if (wavelengths := to_nanometres(x, unit)) is None:
        raise InputError(f"{path.name} has missing or negative wavelengths.")
    return Library(values[None], [name], wavelengths)


def _spectral_evolution(path: Path, headings: list[str], lines: list[str], start: int) -> Library:
    columns = dict(zip(headings, _columns(path, lines, start, len(headings)), strict=True))
    ratio = next((h for h in headings if re.match(r"(?i)reflect|tgt\./ref", h)), None)
    white, target = (
        [values for heading, values in columns.items() if re.search(word, heading)]
        for word in (r"(?i)\bref\.", "(?i)target|tgt")
    )
    if ratio:
        values = columns[ratio] / (100 if "%" in ratio else 1)
    elif white and target:
        values = target[0] / np.where(white[0] > 0, white[0], np.nan)
    else:
        raise InputError(f"{path.name} has no white reference, so it holds no reflectance.")
    return _one(path, path.stem, columns[headings[0]], "nm", values)


def _usgs_values(path: Path, text: str) -> np.ndarray:
    lines = text.split("\n")
    return _columns(path, lines, next(i for i, line in enumerate(lines) if line.strip()) + 1, 1)[0]


@lru_cache(maxsize=8)
def _usgs_axis(path: Path, _changed: int) -> np.ndarray:
    """In nanometres. Thousands of spectra share each of these files."""
    return np.round(_usgs_values(path, read_text(path)) * 1000, 6)


def _usgs(path: Path, text: str, title: str) -> Library:
    """splib07 keeps the wavelengths of each spectrometer in a file above its chapters."""
    if USGS_AXES.match(path.name):
        raise InputError(f"{path.name} describes a spectrometer. Give the file of a spectrum.")
    values, title = _usgs_values(path, text), title.strip(' \t",;')
    ending = re.search(r"\s+(ASD|BECK|NIC4|AVIRIS)\w*\s+[A-Z]+$", title)
    near = (file for folder in path.parents[:2] for file in sorted(folder.iterdir()))
    files = [f for f in near if re.match(r"(?i)s(plib)?07.*wavelength", f.name) and f.is_file()]
    axes = {file: _usgs_axis(file, file.stat().st_mtime_ns) for file in files}
    fitting = [file for file in files if len(axes[file]) == len(values)]
    if len(fitting) > 1 and ending:
        fitting = [file for file in fitting if ending[1] in file.name] or fitting
    if len({axes[file].tobytes() for file in fitting}) != 1:
        raise InputError(
            f"{path.name} is from USGS splib07, which keeps the wavelengths in another file. Put"
            f" the one Wavelengths file with its {len(values)} channels beside it, or in the folder"
            " above."
        )
    return Library(values[None], [title[: ending.start()] if ending else title], axes[fitting[0]])
