"""The Processing script and the layers' styles, in QGIS itself."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.io.writers import box, write_tiff, write_vector

SCRIPT = Path(__file__).parents[2] / "examples/qgis/pymc_hb_fit.py"
# Debian 12's wrapper passes a flag that its own program does not know.
QGIS = shutil.which("qgis_process.bin") or shutil.which("qgis_process")
pytestmark = pytest.mark.skipif(QGIS is None, reason="QGIS is not installed")
IN_QGIS = """
import json, runpy, sys, threading, time
from qgis.core import *
application = QgsApplication([], False)
application.initQgis()
classes, shares = (QgsRasterLayer(f"out/{name}.tif") for name in ("classes", "class_probabilities"))
issues = QgsVectorLayer("out/label_issues.gpkg")
feedback, start = QgsProcessingFeedback(), time.time()
feedback.progressChanged.connect(lambda _: feedback.cancel())
slow = [sys.executable, "-uc", "import time; print(chr(0x2501), '40%'); time.sleep(60)"]
status = runpy.run_path(sys.argv[1])["follow"](slow, feedback)
print(json.dumps({
    "legend": [entry.label for entry in classes.renderer().classes()],
    "renderers": [shares.renderer().type(), issues.renderer().type()],
    "suspects": [
        [f["surveyor_id"], f["suggested_name"], f.geometry().area()] for f in issues.getFeatures()
    ],
    "cancelled": [feedback.progress(), status != 0],
}), flush=True)
"""


def test_the_script_fits_a_scene_and_its_layers_open_with_their_styles(tmp_path):
    rng, stripes = np.random.default_rng(0), np.tile(np.arange(30) // 15, (40, 1))
    write_tiff(tmp_path / "a.tif", rng.random((2, 5))[stripes] + rng.normal(0, 0.02, (40, 30, 5)))
    shapes = [box(top, left, top + 4, left + 5) for left in (3, 20) for top in range(1, 36, 6)]
    write_vector(
        tmp_path / "l.gpkg", shapes, kind=["sea"] + ["mud"] * 5 + ["sea"] * 6, surveyor_id=range(12)
    )
    (scripts := tmp_path / "profiles/default/processing/scripts").mkdir(parents=True)
    shutil.copy(SCRIPT, scripts)
    # QGIS takes the first python3 on the PATH for its own.
    settings = {
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": str(tmp_path),
        "PATH": os.defpath,
        "PYTHONPATH": "",
    }

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
        )
        return done.stdout or done.stderr

    program = Path(sys.executable).with_name("pymc-hb")
    given = [
        "IMAGE=a.tif",
        "LABELS=l.gpkg",
        "FIELD=kind",
        f"OUT={tmp_path / 'out'}",
        f"COMMAND={program}",
    ]
    said = run(
        QGIS, "run", "script:pymc_hb_fit", "--", *given, "FLAGS=--draws 30 --seed 0 --cores 1"
    )
    assert "Verdict" in said
    assert str(tmp_path / "out/classes.tif") in said
    assert json.loads(run(shutil.which("python3", path=os.defpath), "-c", IN_QGIS, SCRIPT)) == {
        "legend": ["mud", "sea"],
        "renderers": ["singlebandpseudocolor", "graduatedSymbol"],
        "suspects": [[0, "mud", 20 * 900]],
        "cancelled": [40, True],
    }


EDITING = """
import json, os, sys
from qgis.core import *
application = QgsApplication([], False)
application.initQgis()
labels, seen = QgsVectorLayer(os.path.abspath("l.gpkg")), {}
labels.startEditing()
labels.changeAttributeValue(1, labels.fields().indexOf("kind"), "mud")
added = QgsFeature(labels.fields())
added.setGeometry(labels.getFeature(1).geometry())
added["kind"] = "reed"
labels.addFeature(added)

def follow(command, _):
    flags = dict(word.split("=", 1) for word in command if "=" in word)
    seen["kinds"] = sorted(f["kind"] for f in QgsVectorLayer(flags["--labels"]).getFeatures())
    seen["old"] = [os.path.basename(flags[f]) for f in ("--old-map", "--legend", "--old-image")]
    return 0

script = {}
exec(open(sys.argv[1], encoding="utf-8").read(), script)
script["follow"] = follow
given = dict(IMAGE="a.tif", LABELS=labels, FIELD="kind", OUT="out", COMMAND=sys.executable)
given.update(OLD_MAP="map.tif", LEGEND="legend.csv", OLD_IMAGE="then.tif")
script["Fit"]().create().run(given, QgsProcessingContext(), QgsProcessingFeedback())
print(json.dumps(seen), flush=True)
os._exit(0)
"""


def test_the_script_passes_on_unsaved_edits_and_an_old_map(tmp_path):
    for name in ("a.tif", "map.tif", "then.tif"):
        write_tiff(tmp_path / name, np.ones((4, 5), "u1"))
    (tmp_path / "legend.csv").write_text("code,class\n1,sea\n")
    write_vector(tmp_path / "l.gpkg", [box(0, 0, 2, 2)], kind=["sea"])
    settings = {"QT_QPA_PLATFORM": "offscreen", "QGIS_CUSTOM_CONFIG_PATH": ".", "PYTHONPATH": ""}
    command = [shutil.which("python3", path=os.defpath), "-c", EDITING, SCRIPT]
    said = subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings)
    assert json.loads(said) == {
        "kinds": ["mud", "reed"],
        "old": ["map.tif", "legend.csv", "then.tif"],
    }
