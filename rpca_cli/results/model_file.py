"""Saved scene models: a NumPy .npz file of plain arrays and one JSON header, with no pickles."""

import json
import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.camera.alignment import tracking_shape
from rpca_cli.separation.foreground.evidence import UNKNOWN, Noise
from rpca_cli.separation.foreground.shadows import no_shadows
from rpca_cli.separation.grids import Grids

MODEL_VERSION = 2
_LAYOUT = ("width", "height", "channels", "chroma_shift", "bits", "full_range", "matrix", "levels")
_NOISE_ARRAYS = Noise._fields[:6]


def save_model(path: Path, model: SceneModel, kind: FrameFormat) -> None:
    header = {
        "model_version": MODEL_VERSION,
        "frames": {name: getattr(kind, name) for name in _LAYOUT},
        "contrast": model.noise.contrast,
        "thing_area": min(model.noise.thing_area, kind.size),
        "overlays": model.overlays,
    }
    arrays = {
        "basis": model.basis,
        "states": model.states,
        "full_basis": None if model.full_basis is model.basis else model.full_basis,
        "reference_view": model.reference_view,
        "grain": model.grain,
        **{name: getattr(model.noise, name) for name in _NOISE_ARRAYS},
    }
    kept = {name: array for name, array in arrays.items() if array is not None}
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, header=json.dumps(header), **kept)


def load_model(path: Path, clip: FrameFormat) -> tuple[SceneModel, FrameFormat]:
    """The model, and the clip's format with the depth and colours that the model was fitted in."""
    try:
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            if header["model_version"] not in range(1, MODEL_VERSION + 1):
                raise InputError(
                    f"{path} is a model of version {header['model_version']}, and this release "
                    f"reads up to {MODEL_VERSION}. Upgrade rpca."
                )
            layout = {name: header["frames"][name] for name in _LAYOUT}
            layout |= {k: tuple(v) for k, v in layout.items() if isinstance(v, list)}
            kind = replace(clip, **layout)
            _check_view(path, kind, clip)
            arrays = {name: np.ascontiguousarray(file[name]) for name in file if name != "header"}
        if header["model_version"] == 1:
            _from_version_1(header, arrays, Grids(kind))
        sizes = float(header["contrast"]), float(header["thing_area"])
        model = SceneModel(
            arrays["basis"],
            arrays.get("full_basis", arrays["basis"]),
            arrays["states"],
            Noise._make([*(arrays[name] for name in _NOISE_ARRAYS), *sizes]),
            arrays.get("reference_view"),
            arrays.get("grain"),
            tuple((int(x), int(y), int(w), int(h)) for x, y, w, h in header["overlays"]),
        )
        _check_arrays(model, Grids(kind))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a whole rpca model. Make one with --save-model.") from None
    return model, kind


def _from_version_1(header: dict[str, Any], arrays: dict[str, Pixels], grids: Grids) -> None:
    """It had one variance for luma, and a tolerance that was a share of the brightness."""
    luma = grids.working.planes(arrays["typical"] @ arrays["basis"])[0]
    slack = np.square(np.float32(header["tolerance"]) * luma)
    half = resize(slack, (luma.shape[0] // 2, luma.shape[1] // 2))
    colour = arrays["colour_variance"] if arrays["colour_variance"].size else np.float32(1)
    arrays["rising"] = arrays["falling"] = arrays["luma_variance"] + slack
    arrays["colour"] = colour + np.float32(0.3**2) * half
    arrays["detail"], arrays["pooled"] = np.full_like(slack, UNKNOWN), np.full_like(half, UNKNOWN)
    arrays["states"], arrays["solidity"] = arrays["typical"][None], no_shadows()
    header |= {"contrast": 0.0, "thing_area": math.inf, "overlays": []}


def _check_view(path: Path, fitted: FrameFormat, clip: FrameFormat) -> None:
    views = [
        f"{k.width}x{k.height} {'grey' if k.channels == 1 else 'colour'}" for k in (fitted, clip)
    ]
    if views[0] != views[1]:
        raise InputError(
            f"{path} is a model of {views[0]} frames, and these are {views[1]}. "
            "Use footage of the same camera, with the same --scale and --gray."
        )


def _check_arrays(model: SceneModel, grids: Grids) -> None:
    """The kernels trust these shapes."""
    rank, shape = len(model.typical), grids.shape
    half = shape[0] // 2, shape[1] // 2
    expected = [
        (model.states, (len(model.states), max(1, rank))),
        (model.basis, (rank, grids.working.size)),
        (model.full_basis, (rank, grids.full.size)),
        (model.noise.solidity, no_shadows().shape),
        *zip(model.noise.maps, (shape, shape, shape, half, half), strict=True),
    ]
    for array, wanted in expected:
        if array.shape != wanted or array.dtype != np.float32 or not np.isfinite(array).all():
            raise ValueError(wanted)
    pictures = (
        (model.reference_view, tracking_shape(shape)),
        (model.grain, grids.full.plane_shapes[0]),
    )
    for picture, sides in pictures:
        if picture is not None and (picture.shape != sides or picture.dtype != np.uint8):
            raise ValueError(sides)
