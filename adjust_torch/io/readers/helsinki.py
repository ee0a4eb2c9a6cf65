"""The University of Helsinki's 2D CT projects: a MAT struct with `sinogram` and `parameters`."""

from pathlib import Path

from adjust_torch.io.arrays import load
from adjust_torch.io.files import reading
from adjust_torch.io.readers import matlab
from adjust_torch.io.recording import Recording, vector

IS_LAYOUT = True
_MARK = "/parameters/distanceSourceOrigin"


def recognises(path: Path) -> bool:
    return matlab.recognises(path) and any(name.endswith(_MARK) for name in matlab.variables(path))


def read(path: Path, dataset: str | None) -> Recording:
    arrays = matlab.variables(path)
    if dataset is not None:
        return matlab.read(path, dataset)
    struct = next(name.removesuffix(_MARK) for name in arrays if name.endswith(_MARK))
    parameters = {name.removeprefix(f"{struct}/parameters/"): array for name, array in arrays.items()}

    def number(name: str) -> float:
        return float(vector(parameters[name])[0])

    def text(name: str) -> str:
        return "".join(map(chr, load(parameters[name]).ravel()))

    with reading(path, "a Helsinki CT project"):
        recording = Recording(
            f"Helsinki CT project {struct!r}",
            arrays[f"{struct}/sinogram"],
            usual_axes=("views", "detectors"),
            signal="attenuation",
            angles=vector(parameters["angles"]),
            angle_unit="degrees",
            arrays=arrays,
        )
        recording.geometry = {
            "source_origin": number("distanceSourceOrigin"),
            "source_detector": number("distanceSourceDetector"),
            "detector_spacing": number("pixelSizePost" if "pixelSizePost" in parameters else "pixelSize"),
        }
    try:
        thickness = float(text("xRayFilterThickness"))
        filters = {text("xRayFilter"): thickness} if thickness else {}
        recording.tubes = [{"anode": text("target"), "kvp": float(text("voltage")), "filters": filters}]
    except (KeyError, TypeError, ValueError):
        recording.notes.append(f"Could not read the tube's settings in {path.name}; give them as spectrum.")
    return recording
