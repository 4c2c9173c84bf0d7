"""A QGIS Processing script that runs the installed `pymc-hb fit`. See docs/qgis.md."""

import os
import queue
import re
import shutil
import signal
import subprocess
import threading
from pathlib import Path

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputRasterLayer,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorLayer,
    QgsProcessingUtils,
    QgsRunProcess,
    QgsVectorFileWriter,
)

LAYERS = ("novelty.tif", "class_probabilities.tif", "classes.tif", "label_issues.gpkg")
# QGIS sets these for its own Python and GDAL, and they would break the command's.
OF_QGIS = ("PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "GDAL_DRIVER_PATH", "PROJ_LIB", "PROJ_DATA")
PATIENCE = 20


def follow(command: list, feedback: object) -> int:
    """Run the command, pass on what it prints, and stop it if the user cancels."""
    environment = {name: value for name, value in os.environ.items() if name not in OF_QGIS}
    # The progress bars are only drawn for a terminal.
    environment |= {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "200", "PYTHONUTF8": "1"}
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        env=environment,
        start_new_session=True,
    )
    lines = queue.Queue()
    reader = threading.Thread(target=lambda: [*map(lines.put, process.stdout)], daemon=True)
    reader.start()
    while (reader.is_alive() or not lines.empty()) and not feedback.isCanceled():
        try:
            show(lines.get(timeout=0.2), feedback)
        except queue.Empty:
            continue
    if feedback.isCanceled() and process.poll() is None:
        stop(process)
    return process.wait()


def show(line: str, feedback: object) -> None:
    text = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", line).strip()
    if re.search("[━╸╺\u2800-\u28ff]", text):  # A bar or a spinner.
        if share := re.search(r"(\d+)%", text):
            feedback.setProgress(int(share[1]))
    elif text.startswith("error:"):
        feedback.reportError(text)
    elif text:
        feedback.pushInfo(text)


def stop(process: subprocess.Popen) -> None:
    """As Ctrl-C does, so that the folder is left whole."""
    if os.name == "nt":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], check=False)
        return
    os.killpg(process.pid, signal.SIGINT)
    try:
        process.wait(PATIENCE)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)


def saved_copy(layer: object, context: object) -> str:
    """A file with the layer as it is on the screen."""
    path = QgsProcessingUtils.generateTempFilename("labels.gpkg")
    options = QgsVectorFileWriter.SaveVectorOptions()
    # A feature that was just drawn has no id of its own yet, so the copy numbers them all anew.
    options.attributes = [i for i, f in enumerate(layer.fields()) if f.name().lower() != "fid"]
    failure, reason, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, path, context.transformContext(), options
    )
    if failure:
        raise QgsProcessingException(f"The labels could not be copied. Save them first. {reason}")
    return path


class Fit(QgsProcessingAlgorithm):
    def name(self) -> str:
        return "pymc_hb_fit"

    def displayName(self) -> str:
        return "Classify with pymc-hb"

    def shortHelpString(self) -> str:
        return "Maps the classes of an image, and finds the training polygons that may be wrong."

    def createInstance(self) -> "Fit":
        return Fit()

    def initAlgorithm(self, config: object = None) -> None:
        for parameter in (
            QgsProcessingParameterRasterLayer("IMAGE", "Image"),
            QgsProcessingParameterVectorLayer("LABELS", "Training polygons or points"),
            QgsProcessingParameterField("FIELD", "Class field", parentLayerParameterName="LABELS"),
            QgsProcessingParameterRasterLayer("OLD_MAP", "An old class map", optional=True),
            QgsProcessingParameterFile(
                "LEGEND", "The classes that its codes stand for", extension="csv", optional=True
            ),
            QgsProcessingParameterRasterLayer("OLD_IMAGE", "An image of its date", optional=True),
            QgsProcessingParameterString(
                "COMMAND", "The path of pymc-hb, if it is not found", optional=True
            ),
            QgsProcessingParameterString("FLAGS", "More flags, such as --seed 0", optional=True),
            QgsProcessingParameterBoolean("OVERWRITE", "Replace an earlier run", False),
            QgsProcessingParameterFolderDestination("OUT", "Folder for the results"),
        ):
            self.addParameter(parameter)
        self.addOutput(QgsProcessingOutputRasterLayer("classes", "Classes"))
        self.addOutput(QgsProcessingOutputVectorLayer("label_issues", "Labels to check"))

    def prepareAlgorithm(self, parameters: dict, context: object, feedback: object) -> bool:
        """Only here, on the main thread, may a layer that is being edited be read."""
        layer = self.parameterAsVectorLayer(parameters, "LABELS", context)
        if layer is not None and layer.isModified():
            self.labels = saved_copy(layer, context), ""
        else:  # This saves a scratch layer, or one in another format, to a file.
            self.labels = self.parameterAsCompatibleSourceLayerPathAndLayerName(
                parameters, "LABELS", context, ["gpkg", "shp"], "gpkg", feedback
            )
        return True

    def processAlgorithm(self, parameters: dict, context: object, feedback: object) -> dict:
        def text(name: str) -> str:
            return self.parameterAsString(parameters, name, context)

        program = shutil.which(text("COMMAND") or "pymc-hb")
        if program is None:
            raise QgsProcessingException("pymc-hb was not found. Install it, and give its path.")
        labels, layer = self.labels
        image, out = self.parameterAsRasterLayer(parameters, "IMAGE", context), Path(text("OUT"))
        command = [program, "fit", image.source(), f"--labels={labels}", f"--out={out}"]
        command += [f"--label-field={text('FIELD')}", *[f"--label-variable={layer}"] * bool(layer)]
        for name, flag in (("OLD_MAP", "--old-map"), ("OLD_IMAGE", "--old-image")):
            if raster := self.parameterAsRasterLayer(parameters, name, context):
                command.append(f"{flag}={raster.source()}")
        if legend := self.parameterAsFile(parameters, "LEGEND", context):
            command.append(f"--legend={legend}")
        command += ["--overwrite"] * self.parameterAsBoolean(parameters, "OVERWRITE", context)
        status = follow(command + QgsRunProcess.splitCommand(text("FLAGS")), feedback)
        if feedback.isCanceled():
            return {}
        if status:
            raise QgsProcessingException(f"pymc-hb ended with status {status}. The log says why.")
        results = {"OUT": str(out)}
        for path in filter(Path.exists, (out / name for name in LAYERS)):
            details = QgsProcessingContext.LayerDetails(path.stem, context.project(), path.stem)
            context.addLayerToLoadOnCompletion(str(path), details)
            results[path.stem] = str(path)
        return results
