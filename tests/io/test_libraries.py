"""Libraries as people keep them: long tables, pairs of columns, and the files of instruments."""

import struct

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_hb as hb
from pymc_hb.io.libraries import library_column
from pymc_hb.io.resampling import match_bands
from tests.io.writers import write_workbook

NM = np.array([450.0, 500, 550])
AT_NM = xr.DataArray(np.zeros(3), {"wavelength": ("band", NM)}, "band")
NAMED = xr.DataArray(np.zeros(3), {"band_name": ("band", ["B02", "B8A", "B11"])}, "band")
OAK, MUD = [0.1, 0.2, 0.3], [0.4, 0.35, 0.3]


def read(folder, text, like=AT_NM, name="a.csv"):
    (folder / name).write_text(text.replace("|", "\n"))
    return hb.open_endmembers(folder / name, like)


def assert_holds(library, **spectra):
    assert library["endmember"].values.tolist() == list(spectra)
    assert_allclose(library, list(spectra.values()), atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "name,wavelength,value|oak,450,.1|oak,500,.2|oak,550,.3|mud,450,.4|mud,500,.35|mud,550,.3",
        "name,wl,value|oak,400,NA|oak,450,.1|oak,550,.3|mud,450,.4|mud,550,.3",
        "wl,species,refl|450,oak,.1|450,mud,.4|500,oak,.2|500,mud,.35|550,oak,.3|550,mud,.3",
        "name,wl,reflectance (%),sd|oak,450,10,1|oak,500,20,1|oak,550,30,2|mud,440,41,1"
        "|mud,490,36,1|mud,540,31,1|mud,590,26,3",
        "wavelength,oak,wavelength.1,mud|450,.1,440,.41|500,.2,490,.36|550,.3,540,.31|,,590,.26",
        "oak_nm,oak,mud_nm,mud|450,.1,440,.41|500,.2,500,.35|550,.3,560,.29",
        "x1,oak,x2,mud|450,.1,440,.41|500,.2,500,.35|550,.3,560,.29",
        "oak,,mud|wl,refl %,wl,refl %|450,10,440,41|500,20,500,35|550,30,560,29",
        "wavelength,450,500,550|oak,.1,.2,.3|mud,.4,.35,.3",
        "wavelength (um),oak (%),mud [%]|.45,10,40|.5,20,35|.55,30,30",
        "wavelength,oak,mud|nm,%,%|450,10,40|500,20,35|550,30,30",
        "Y Units: percent|wavelength,oak,mud|450,10,40|500,20,35|550,30,30",
        "Units: percent reflectance|name,450,500,550|oak,10,20,30|mud,40,35,30",
        "wavelength,detector,oak,mud|450,a,.1,.4|500,a,.2,.35|550,b,.3,.3|600,b,.3,.3",
        "ENVI ASCII Plot File [Mon Jun 1]|Column 1: Wavelength|Column 2: oak~~1|Column 3: mud~~2"
        "|  450.0  0.1  0.4|  500.0  0.2  0.35|  550.0  0.3  0.3",
    ],
)
def test_layouts_and_units(tmp_path, text):
    assert_holds(read(tmp_path, text), oak=OAK, mud=MUD)


def test_replicates_in_long_form_and_their_materials(tmp_path):
    rows = [f"oak,{n},tree,{nm},{v * n}" for n in (1, 2) for nm, v in zip(NM, OAK, strict=True)]
    library = read(tmp_path, "|".join(["name,scan,kind,wavelength,value", *rows]))
    assert_holds(library, **{"oak (1)": OAK, "oak (2)": np.multiply(OAK, 2)})
    assert library_column(library, "kind") == ["tree", "tree"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wavelength,value|450,.1|500,.2|450,.4|500,.3", "which spectrum each row"),
        ("|".join(f"{nm},.2" for nm in [*range(400, 600, 10)] * 2), "end to end"),
        ("name,wl,a,b|oak,450,1,2|oak,500,1,3|mud,450,3,4|mud,500,5,6", "it has a, b"),
        ("oak,wl,mud,wl,ash|.1,450,.4,440,.1|.2,500,.3,490,.1", "none comes before oak"),
        ("oak,wl,mud,wl|.1,450,.4,440|.2,500,.3,490", "none comes before oak"),
        ("name,wl,value|oak,450,.1|oak,500,.2|oka,550,.3|oak,600,.3", "line 4: no other row"),
        ("band,oak,mud|B2,about .1,.4|B3,.2,.3|B4,.2,.3", "line 2: expected a number"),
    ],
)
def test_tables_that_are_not_understood_are_refused(tmp_path, text, cause):
    with pytest.raises(hb.InputError, match=cause):
        read(tmp_path, text)


def test_what_goes_with_a_reflectance_is_no_endmember(tmp_path):
    text = "wl,reference radiance,reflectance,std|450,9,.1,.01|500,8,.2,.02|550,7,.3,.01"
    with pytest.warns(hb.InputWarning, match="no reflectance: reference radiance, std"):
        assert_holds(read(tmp_path, text), reflectance=OAK)


@pytest.mark.parametrize(
    "text",
    [
        "band,oak,mud|B11,.3,.3|B2,.1,.4|B3,9,9|B8A,.2,.35",
        ",oak,mud|b11,.3,.3|b2,.1,.4|b8a,.2,.35",
        "name,B11,B2,B8A|oak,.3,.1,.2|mud,.3,.4,.35",
        "name,band,value|oak,B11,.3|oak,B2,.1|oak,B8A,.2|mud,B8A,.35|mud,B2,.4|mud,B11,.3",
    ],
)
def test_bands_are_paired_by_name(tmp_path, text):
    assert_holds(read(tmp_path, text, NAMED), oak=OAK, mud=MUD)


def test_names_that_do_not_pair(tmp_path):
    with pytest.raises(hb.InputError, match=r"lack the image's bands B8A.*adding 2"):
        read(tmp_path, "band,oak|B2,.1|B8,.2|B11,.3", NAMED)
    with pytest.warns(hb.InputWarning, match="in this order: blue, nir, swir"):
        assert_holds(read(tmp_path, "name,blue,nir,swir|oak,.1,.2,.3", NAMED), oak=OAK)
    assert_holds(read(tmp_path, "name,b3,b1,b2|oak,.3,.1,.2", NAMED), oak=OAK)
    assert_holds(read(tmp_path, "name,b0,b1,b2|oak,.1,.2,.3", NAMED), oak=OAK)
    assert_allclose(match_bands(pd.DataFrame({"B11": [3], "B2": 1, "B8A": 2}), NAMED), [[1, 2, 3]])


def test_a_workbook(tmp_path):
    rows = [["wavelength", "oak"], *zip(NM.tolist(), OAK, strict=True)]
    path = write_workbook(tmp_path / "a.xlsx", wet=[["a", 1]], dry=rows)
    assert_holds(hb.open_endmembers(path, AT_NM, variable="dry"), oak=OAK)


INSTRUMENTS = {
    "a.spectrum.txt": "Name: oak|Sample No.: 17|X Units: Wavelength (micrometers)"
    "|Y Units:Reflectance (percentage)|Number of X Values: 3|| 0.55\t30.0| 0.50\t20.0| 0.45\t10.0",
    "oak.sed": "Integration: 20,30,30|Data:|Wvl\tRad. (Ref.)\tRad. (Target)\tReflect. %"
    "|450.0\t2.0E+000\t2.0E-001\t10.0|500.0\t2\t.4\t20.0|550.0\t2\t.6\t30.0",
    "oak.SED": "Data:|Wvl\tDN (Ref.)\tDN (Target)|450,0\t2\t0,2|500,0\t2\t0,4|550\t2\t0,6",
    "oak.sig": "/*** Spectra Vista SIG Data ***/|name= oak.sig|integration= 50, 9, 7|data= "
    "|450.0  900.00  90.00  10.00|500.0  900.00  180.00  20.00|550.0  900.00  270.00  30.00",
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_the_text_of_instruments(tmp_path, name):
    assert_holds(read(tmp_path, INSTRUMENTS[name], name=name), oak=OAK)


def write_asd(path, target, white=None, version=b"as7", kind=0):
    header = bytearray(version.ljust(484, b"\0"))
    header[186], header[199] = kind, 2
    header[191:199], header[204:206] = struct.pack("<ff", 450, 50), struct.pack("<H", 3)
    note = struct.pack("<hddH", -1 if white else 0, 0, 0, 5) + b"panel"
    path.write_bytes(
        header + struct.pack("<3d", *target) + note + struct.pack("<3d", *white or [0] * 3)
    )
    return path


def test_a_folder_or_a_list_of_field_files(tmp_path):
    oak = write_asd(tmp_path / "oak.asd", [100, 400, 900], [1000, 2000, 3000])
    (tmp_path / "mud.txt").write_text("440 0.41\n500 0.35\n560 0.29\n")
    (tmp_path / "README.txt").write_text("Measured in June")
    assert_holds(hb.open_endmembers(tmp_path, AT_NM), mud=MUD, oak=OAK)
    first = write_asd(tmp_path / "mud.000", MUD, version=b"ASD", kind=1)
    assert_holds(hb.open_endmembers([oak, first]), oak=OAK, mud=MUD)
    with pytest.raises(hb.InputError, match="no white reference"):
        hb.open_endmembers(write_asd(oak, [100, 400, 900]))


def test_usgs_splib07_finds_the_wavelengths_of_its_spectrometer(tmp_path):
    def write(name, title, values):
        lines = [f" splib07a Record=13: {title}", *(f"{value: .7e}" for value in values)]
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    (tmp_path / "ChapterV").mkdir()
    path = write("ChapterV/splib07a_Oak_BECKa_AREF.txt", "oak    BECKa AREF", [-1.23e34, *OAK])
    with pytest.raises(hb.InputError, match="Wavelengths file with its 4 channels"):
        hb.open_endmembers(path)
    write("splib07a_Wavelengths_ASD_0.35-2.5_microns.txt", "Wavelengths ASD", [1, 2, 2.2, 2.4])
    write("splib07a_Wavelengths_BECK_0.2-3.0_microns.txt", "Wavelengths", [0.4, 0.45, 0.5, 0.55])
    write("splib07a_Bandpass_(FWHM)_BECK_in_microns.txt", "Bandpass", [0.01] * 4)
    for source in (path, tmp_path):
        assert_holds(hb.open_endmembers(source, AT_NM), oak=OAK)


def test_usgs_splib06_without_its_errors_and_deleted_channels(tmp_path):
    title = "USGS Digital Spectral Library splib06a|line 15 title|oak W1R1Ba AREF|copy of r 26"
    rows = "  0.400000**************  0.0|  0.450000  0.1  0.01|  0.5  0.2  0.01|  0.55  0.3  0.01"
    assert_holds(read(tmp_path, f"{title}|{rows}", name="oak.asc"), oak=OAK)
