"""Saved scene models: a NumPy .npz file of plain arrays and one JSON header, with no pickles."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import FrameFormat
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.camera.alignment import tracking_shape
from rpca_cli.separation.foreground.masks import Noise
from rpca_cli.separation.grids import Grids

MODEL_VERSION = 1
_LAYOUT = ("width", "height", "channels", "chroma_shift", "bits", "full_range", "matrix", "levels")


def save_model(path: Path, model: SceneModel, kind: FrameFormat) -> None:
    header = {
        "model_version": MODEL_VERSION,
        "frames": {name: getattr(kind, name) for name in _LAYOUT},
        "tolerance": model.noise.tolerance,
    }
    optional = {
        "full_basis": None if model.full_basis is model.basis else model.full_basis,
        "reference_view": model.reference_view,
    }
    with path.open("wb") as file:
        np.savez(
            file,
            allow_pickle=False,
            header=json.dumps(header),
            basis=model.basis,
            typical=model.typical,
            states=model.states,
            luma_variance=model.noise.luma_variance,
            colour_variance=model.noise.colour_variance,
            **{name: array for name, array in optional.items() if array is not None},
        )


def load_model(path: Path, clip: FrameFormat) -> tuple[SceneModel, FrameFormat]:
    """The model, and the clip's format with the depth and colours that the model was fitted in."""
    try:
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            if header["model_version"] != MODEL_VERSION:
                raise InputError(
                    f"{path} is a model of version {header['model_version']}, and this release "
                    f"reads {MODEL_VERSION}. Upgrade rpca."
                )
            layout = {name: header["frames"][name] for name in _LAYOUT}
            layout |= {k: tuple(v) for k, v in layout.items() if isinstance(v, list)}
            kind = replace(clip, **layout)
            _check_view(path, kind, clip)
            arrays = {name: np.ascontiguousarray(file[name]) for name in file if name != "header"}
        noise = Noise(
            arrays["luma_variance"], arrays["colour_variance"], float(header["tolerance"])
        )
        basis = arrays["basis"]
        model = SceneModel(
            basis,
            arrays.get("full_basis", basis),
            arrays.get("states", arrays["typical"][None]),
            noise,
            arrays.get("reference_view"),
        )
        _check_arrays(model, Grids(kind))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a whole rpca model. Make one with --save-model.") from None
    return model, kind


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
    rank, shapes = len(model.typical), grids.working.plane_shapes
    expected = [
        (model.states, (len(model.states), rank)),
        (model.basis, (rank, grids.working.size)),
        (model.full_basis, (rank, grids.full.size)),
        (model.noise.luma_variance, shapes[0]),
        (model.noise.colour_variance, shapes[1] if len(shapes) > 1 else (0, 0)),
    ]
    for array, shape in expected:
        if (
            array is None
            or array.shape != shape
            or array.dtype != np.float32
            or not np.isfinite(array).all()
        ):
            raise ValueError(shape)
    view = model.reference_view
    if rank == 0 or (
        view is not None and (view.shape != tracking_shape(grids.shape) or view.dtype != np.uint8)
    ):
        raise ValueError(rank)
