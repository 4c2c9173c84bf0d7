import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_hb.errors import InputError, InputWarning
from pymc_hb.io import open_endmembers
from tests.io.writers import write_envi, write_mat73

SPECTRA = np.array([[0.1, 0.3, 0.25], [0.5, 0.4, 0.45]])
NAMES, NM = ["dry grass", "béton"], [400, 500, 700]
COLUMNS = "wavelength,dry grass,béton\n400,0.1,0.5\n500,0.3,0.4\n700,0.25,0.45\n"
ROWS = "name,400,500,700\ndry grass,0.1,0.3,0.25\nbéton,0.5,0.4,0.45\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return open_endmembers(tmp_path / "a.csv", **options)


def assert_is_the_library(library):
    assert_allclose(library, SPECTRA)
    assert library.endmember.values.tolist() == NAMES
    assert_allclose(library.wavelength, NM)


@pytest.mark.parametrize("text", [COLUMNS, ROWS])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace("\n", "\t\r\n\r\n"),
        lambda text: text.replace(",", "   ").replace("dry grass", '"dry grass"'),
        lambda text: "sep=|\n" + text.replace(",", "|"),
        lambda text: "Field spectra, 2021\n,,\n" + text,
        lambda text: "# made by hand\n# " + text,
        lambda text: "," + text.replace("\n", "\n,"),
        lambda text: text.replace("400", "0.4").replace("500", "0.5").replace("700", "0.7"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, change):
    assert_is_the_library(read(tmp_path, change(text)))


@pytest.mark.parametrize(
    "text",
    [
        "Band,WL (nm),FWHM,dry grass,béton\n1,400,9,0.1,0.5\n2,500,9,0.3,0.4\n3,700,9,0.25,0.45",
        COLUMNS.replace("\n", "\nnm,%,%\n", 1),
        COLUMNS.replace("wavelength", ""),
        ROWS.replace("name", ""),
        ROWS.replace("name", "wavelength"),
        ROWS.replace("name", "Stoff"),
        "Integration time,12,5\n" + COLUMNS,
        "id,class,name,400 nm,500 nm,700 nm\n7,a,dry grass,0.1,0.3,0.25\n9,b,béton,0.5,0.4,0.45",
    ],
)
def test_other_headers(tmp_path, text):
    assert_is_the_library(read(tmp_path, text))


def test_a_total_is_no_spectrum(tmp_path):
    with pytest.warns(InputWarning, match="as a total: .?Total"):
        assert_is_the_library(read(tmp_path, ROWS + "Total,0.6,0.7,0.7\n"))


def test_encodings(tmp_path):
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        assert_is_the_library(read(tmp_path, ROWS, encoding))
    with pytest.warns(InputWarning, match="Windows-1252.*béton"):
        assert_is_the_library(read(tmp_path, ROWS, "cp1252"))


@pytest.mark.parametrize("text", ["0.1 0.3 0.25\n0.5 0.4 0.45", "0,1 0,5\n0,3 0,4\n0,25 0,45"])
def test_bare_numbers_run_along_the_longer_axis(tmp_path, text):
    library = read(tmp_path, text)
    assert_allclose(library, SPECTRA)
    assert "wavelength" not in library.coords


def test_the_image_settles_the_orientation(tmp_path):
    like = xr.DataArray(np.zeros(2), dims="band")
    assert_allclose(read(tmp_path, "0.1 0.3 0.25\n0.5 0.4 0.45", like=like), SPECTRA.T)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\nc,d\n", "no numbers"),
        (COLUMNS.replace("0.3", "O.3"), "line 3: expected a number, got 'O.3'"),
        (COLUMNS.replace("400", "#VALUE!"), "line 2: expected a number"),
        (COLUMNS.replace(".", ","), "expected 3 cells, found 5"),
        ("wavelength\ta\n400\t1,250\n500\t2,500\n", "line 2: '1,250' could have a decimal mark"),
        (ROWS.replace("500", "n/a"), "wavelength at the top of column 3"),
        ("x,400,450,900,2000\ny,3000,2000,2500,100", "wavelengths or a spectrum"),
    ],
)
def test_bad_tables(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_envi_library(tmp_path):
    fields = (
        "file type = ENVI Spectral Library\nspectra names = {dry grass,\n béton}\n"
        "wavelength = {0.4, 0.5, 0.7}\nreflectance scale factor = 100"
    )
    stored = np.round(SPECTRA * 100).astype("i2")[..., None]
    write_envi(tmp_path / "a.sli", stored, fields, byte_order=1)
    assert_is_the_library(open_endmembers(tmp_path / "a.sli"))
    like = xr.DataArray(np.zeros(1), {"wavelength": ("band", [600])}, "band")
    assert_allclose(open_endmembers(tmp_path / "a.hdr", like), [[0.275], [0.425]])


def test_matlab_libraries(tmp_path):
    arrays = {"M": SPECTRA.T, "A": np.ones((2, 9)), "waveLength": np.array(NM)}
    scipy.io.savemat(tmp_path / "a.mat", arrays | {"cood": np.array(NAMES, object)})
    assert_is_the_library(open_endmembers(tmp_path / "a.mat"))
    assert_is_the_library(open_endmembers(write_mat73(tmp_path / "b.mat", **arrays, names=NAMES)))


def test_columns_of_metadata_and_names_as_codes(tmp_path):
    names = ["Wavelengths in microns", "Resolution", "Data value = channel number", *NAMES]
    codes = np.array([list(name.ljust(30).encode("latin-1")) for name in names], float)
    table = np.vstack([np.divide(NM, 1000), [0.01] * 3, [1, 2, -1.23e34], SPECTRA]).T
    scipy.io.savemat(tmp_path / "a.mat", {"datalib": table, "names": codes})
    assert_is_the_library(open_endmembers(tmp_path / "a.mat"))


def test_several_matrices(tmp_path):
    np.savez(tmp_path / "a.npz", wet=SPECTRA / 2, dry=SPECTRA)
    with pytest.raises(InputError, match=r"wet, dry.*--endmember-variable"):
        open_endmembers(tmp_path / "a.npz")
    assert_array_equal(open_endmembers(tmp_path / "a.npz", variable="dry"), SPECTRA)


@pytest.mark.parametrize(
    ("select", "rows"),
    [([2, 0], [2, 0]), (["SOIL"], [0, 2]), ("oak, 0", [1, 0]), ("soil (2)", [2]), (1, [1])],
)
def test_selection(tmp_path, select, rows):
    library = read(tmp_path, "name,400,500\nsoil,0,5\noak,1,5\nsoil,2,5", select=select)
    assert library.values[:, 0].tolist() == rows
    assert list(library.endmember.values) == [["soil (1)", "oak", "soil (2)"][row] for row in rows]


@pytest.mark.parametrize(
    ("select", "cause"),
    [(["grass"], "such as: dry grass"), ([2], "0 to 1"), ([0, "dry grass"], "twice")],
)
def test_bad_selection(tmp_path, select, cause):
    with pytest.raises(InputError, match=f"--select-endmembers.*{cause}"):
        read(tmp_path, ROWS, select=select)


def test_numbers_in_names_do_not_make_space_the_separator(tmp_path):
    library = read(tmp_path, "wl\tsoil 1\tsoil 2\n400\t.1\t.2\n500\t.3\t.4")
    assert library.endmember.values.tolist() == ["soil 1", "soil 2"]


def test_a_named_rising_spectrum_is_not_wavelengths(tmp_path):
    assert read(tmp_path, "sand,.3,.5,.7\nmud,.3,.2,.1").shape == (2, 3)
