"""Saved scene models: a NumPy .npz file of plain arrays and one JSON header, with no pickles."""

import json
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import FrameFormat
from rpca_cli.separation.background.model import FullSize, SceneModel
from rpca_cli.separation.background.projection import background
from rpca_cli.separation.camera.alignment import tracking_shape
from rpca_cli.separation.foreground.noise import ROUNDING, Noise
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.base import Array

MODEL_VERSION = 3
_LAYOUT = ("width", "height", "channels", "chroma_shift", "bits", "full_range", "matrix", "levels")


def save_model(path: Path, model: SceneModel, layout: FrameFormat) -> None:
    header = {
        "model_version": MODEL_VERSION,
        "frames": {name: getattr(layout, name) for name in _LAYOUT},
        "contrast": model.noise.contrast,
        "overlays": model.overlays,
        "recognisable": model.is_recognisable,
    }
    full = model.full_size()
    arrays = {
        "basis": model.basis,
        "states": model.prototypes,
        "full_basis": None if full.basis is model.basis else full.basis,
        "reference_view": model.reference_view,
        "grain": full.grain,
        "deviations": model.noise.deviations,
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
            stored = {name: header["frames"][name] for name in _LAYOUT}
            stored |= {k: tuple(v) for k, v in stored.items() if isinstance(v, list)}
            layout = replace(clip, **stored)
            _check_view(path, layout, clip)
            arrays = {name: np.ascontiguousarray(file[name]) for name in file if name != "header"}
        if header["model_version"] == 1:
            _from_version_1(header, arrays, Grids(layout))
        elif header["model_version"] == 2:
            _from_version_2(header, arrays)
        full = FullSize(arrays.get("full_basis", arrays["basis"]), arrays.get("grain"))
        model = SceneModel(
            arrays["basis"],
            arrays["states"],
            Noise(arrays["deviations"], float(header["contrast"])),
            arrays.get("reference_view"),
            tuple((int(x), int(y), int(w), int(h)) for x, y, w, h in header["overlays"]),
            lambda: full,
            partial(background, full.basis, arrays["states"][0], layout),
            bool(header.get("recognisable")),
        )
        _check_arrays(model, Grids(layout))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a whole rpca model. Make one with --save-model.") from None
    return model, layout


def _from_version_1(header: dict[str, Any], arrays: dict[str, Array], grids: Grids) -> None:
    """It had one light, and one variance for luma."""
    half = grids.shape[0] // 2, grids.shape[1] // 2
    luma, colour = resize(arrays["luma_variance"], half), arrays["colour_variance"]
    arrays["deviations"] = _deviations([luma, luma, colour if colour.size else 0 * luma])
    arrays["states"] = arrays["typical"][None]
    header |= {"contrast": 0.0, "overlays": []}


def _from_version_2(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Its variances had floors of 6% and 1.5% of the contrast, and 0.36 of the measured luma's."""
    colour, contrast = arrays["colour"], float(header["contrast"])
    lumas = (resize(arrays[name], colour.shape) for name in ("rising", "falling"))
    measured = [(each - (0.06 * contrast) ** 2) / 0.36 - 1 for each in lumas]
    arrays["deviations"] = _deviations([*measured, colour - (0.015 * contrast) ** 2])


def _deviations(variances: list[Array]) -> Array:
    deviations: Array = np.sqrt(np.maximum(variances, ROUNDING**2), dtype=np.float32)
    return deviations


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
    rank, shape = len(model.prototypes[0]), grids.shape
    half = shape[0] // 2, shape[1] // 2
    expected = [
        (model.prototypes, (len(model.prototypes), max(1, rank))),
        (model.basis, (rank, grids.working.size)),
        (model.full_size().basis, (rank, grids.full.size)),
        (model.noise.deviations, (3, *half)),
    ]
    for array, wanted in expected:
        if array.shape != wanted or array.dtype != np.float32 or not np.isfinite(array).all():
            raise ValueError(wanted)
    pictures = (
        (model.reference_view, tracking_shape(shape)),
        (model.full_size().grain, grids.full.plane_shapes[0]),
    )
    for picture, sides in pictures:
        if picture is not None and (picture.shape != sides or picture.dtype != np.uint8):
            raise ValueError(sides)
