"""The options of a video's separation."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from rpca_cli.errors import UsageError
from rpca_cli.settings.option import flag, option, suggestion
from rpca_cli.settings.regions import (
    is_picture,
    parse_calibration,
    parse_regions,
    parse_zones,
    split_zone,
)
from rpca_cli.settings.solver import SolverSettings

DEFAULT_OUTPUTS = ("background", "foreground", "mask", "html", "frames", "events")
# Batches record what `all` stood for, so it must not grow: their finished results would be redone.
_ALL_OUTPUTS = (*DEFAULT_OUTPUTS, "overlay", "side-by-side", "residual", "alpha", "factors")
# Each output's sink, as `module:Class`. A module with no dot in its name is in `rpca_cli.outputs`.
OUTPUTS = {
    "background": "videos:VideoSink",
    "foreground": "videos:VideoSink",
    "mask": "videos:VideoSink",
    "html": "page:PageSink",
    "frames": "motion:FramesSink",
    "events": "events:EventsSink",
    "overlay": "videos:VideoSink",
    "side-by-side": "videos:VideoSink",
    "residual": "videos:VideoSink",
    "alpha": "videos:VideoSink",
    "factors": "scene:FactorsSink",
    "still": "scene:StillSink",
    "clips": "clips:ClipsSink",
    "edl": "edit_list:EditListSink",
    "boxes": "boxes:BoxesSink",
    "tracks": "tracks:TracksSink",
    "panorama": "panorama:PanoramaSink",
    "matte": "mattes:MatteSink",
    "prores": "mattes:ProResSink",
    "arrays": "arrays:ArraysSink",
    "mask-images": "mask_images:MaskImagesSink",
}

_TIME = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d+(?:\.\d+)?)s?")
_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([KMGT])I?)?B?")


def parse_outputs(value: Any) -> tuple[str, ...]:
    words = value.split(",") if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise ValueError("must be a list of names")
    chosen: set[str] = set()
    for word in filter(None, (word.strip().lower() for word in words)):
        name = word.removeprefix("+")
        if name not in (*OUTPUTS, "all"):
            raise UsageError(f"There is no output {name!r}. {suggestion(name, OUTPUTS)}")
        chosen.update(_ALL_OUTPUTS if name == "all" else [name])
        chosen.update(DEFAULT_OUTPUTS if name != word else ())
    if not chosen:
        raise ValueError("must name at least one output")
    return tuple(name for name in OUTPUTS if name in chosen)


def parse_position(value: Any) -> int | str:
    """A frame number stays a number; a time stays text, which `seconds` reads."""
    text = re.sub(r"\s+s$", "s", str(value).strip().lower())
    if not _TIME.fullmatch(text):
        raise ValueError("must be a frame number (120) or a time (4.8s, 1:30)")
    return int(text) if text.isdigit() else text


def seconds(position: str) -> Fraction:
    match = _TIME.fullmatch(position)
    assert match is not None
    hours, minutes, rest = (Fraction(part or 0) for part in match.groups())
    return 3600 * hours + 60 * minutes + rest


def parse_size(value: Any) -> int:
    match = _SIZE.fullmatch(str(value).strip().upper())
    size = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")) if match else 0
    if size == 0:
        raise ValueError("must be a size such as 800M or 2G")
    return size


def parse_fit_frames(value: Any) -> int | str:
    text = str(value).strip().lower()
    if text != "all" and not (text.isdecimal() and int(text) >= 2):
        raise ValueError("must be a number of frames from 2 up, or all")
    return text if text == "all" else int(text)


_POSITION: dict[str, Any] = {"metavar": "FRAME|TIME", "parse": parse_position}
_LENGTH: dict[str, Any] = {"metavar": "FRAMES|TIME", "parse": parse_position}
_REGION: dict[str, Any] = {"metavar": "X,Y,W,H|IMAGE", "parse": parse_regions, "repeatable": True}


@dataclass(frozen=True, kw_only=True)
class Settings(SolverSettings):
    """Everything that shapes the result of `separate`."""

    plain: bool = option(
        False, bool, "The solver alone, on every frame: its own L and S.", "Solver"
    )

    start: int | str | None = option(
        None, str, "First frame, from 0, or a time: 4.8s, 1:30.", "Input", **_POSITION
    )
    end: int | str | None = option(
        None, str, "Stop before this frame or time.", "Input", **_POSITION
    )
    scale: float = option(1.0, float, "Shrink frames by this factor.", "Input", above=0, at_most=1)
    gray: bool = option(False, bool, "Use one channel.", "Input")
    channel: int | None = option(
        None,
        int,
        "Read only this channel, from 0: a stack's, or red, green, blue.",
        "Input",
        at_least=0,
        metavar="N",
    )
    fps: float | None = option(
        None,
        float,
        "Frame rate of images, or in place of a video's.",
        "Input",
        at_least=1e-5,
        at_most=1e6,
    )
    strict: bool = option(False, bool, "Fail if frames or files are missing or damaged.", "Input")

    sensitivity: float = option(
        1.0,
        float,
        "Higher finds fainter objects; 2 reads every change as twice as large.",
        "Mask",
        above=0,
        at_most=100,
    )
    threshold: float | None = option(
        None,
        float,
        "With --plain: mask where S is larger. Default: from the noise.",
        "Mask",
        at_least=0,
        metavar="LEVELS",
    )
    min_area: int | None = option(
        None, int, "Drop objects of fewer input pixels.", "Mask", at_least=0, metavar="PIXELS"
    )
    keep_overlays: bool = option(False, bool, "Count burned-in clocks as foreground.", "Mask")
    roi: tuple[str, ...] = option(
        (),
        str,
        "Look only here; may be repeated. Or a polygon's X1,Y1,X2,Y2..., or circle:X,Y,RADIUS.",
        "Mask",
        **_REGION,
    )
    ignore: tuple[str, ...] = option(
        (), str, "Never look here; may be repeated.", "Mask", **_REGION
    )

    min_event: int | str | None = option(None, str, "Drop shorter events.", "Events", **_LENGTH)
    merge_gap: int | str = option(
        "0.5s", str, "Motion that resumes within this is one event.", "Events", **_LENGTH
    )
    pad: int | str | None = option(None, str, "Widen events on each side.", "Events", **_LENGTH)
    any_foreground: bool = option(
        False, bool, "Count what is at rest too, and dismiss nothing.", "Events"
    )
    quick: bool = option(
        False, bool, "Decode only near a change in the key frames. May miss brief events.", "Events"
    )

    animals: int | None = option(
        None,
        int,
        "Track exactly this many, each with one id throughout.",
        "Tracks",
        at_least=1,
        at_most=200,
        metavar="N",
    )
    zone: tuple[str, ...] = option(
        (),
        str,
        "Time each id's visits to a region, given as for --roi; may be repeated.",
        "Tracks",
        metavar="NAME=REGION",
        parse=parse_zones,
        repeatable=True,
    )
    calibrate: str | None = option(
        None,
        str,
        "The unit of lengths in animals.csv and on the page.",
        "Tracks",
        metavar="100px=5cm",
        parse=parse_calibration,
    )

    background: str | None = option(
        None, str, "A picture or video of the empty scene.", "Model", metavar="FILE"
    )
    model: str | None = option(None, str, "Use this saved model.", "Model", metavar="FILE")
    save_model: str | None = option(None, str, "Save the fitted model.", "Model", metavar="FILE")
    camera: str = option(
        "auto",
        str,
        "Whether the camera pans, zooms or is carried.",
        "Model",
        choices=("auto", "fixed", "moving"),
    )
    window: int = option(
        3000, int, "Frames that one model serves.", "Model", at_least=8, metavar="FRAMES"
    )
    fit_frames: int | str | None = option(
        None,
        str,
        "Frames of a window in the solver's matrix. Default: 160.",
        "Model",
        metavar="N|all",
        parse=parse_fit_frames,
    )

    outputs: tuple[str, ...] = option(
        DEFAULT_OUTPUTS,
        str,
        f"What to write, or +NAME to add to the default. Also: {', '.join(_ALL_OUTPUTS[6:])}, "
        f"all of those; {', '.join(list(OUTPUTS)[len(_ALL_OUTPUTS) :])}.",
        "Output",
        metavar="NAME,...",
        parse=parse_outputs,
    )
    lossless: bool = option(False, bool, "Write FFV1 .mkv at the input's depth.", "Output")
    even: bool = option(False, bool, "Pad odd sizes of .mp4 by a pixel, for browsers.", "Output")
    max_memory: int | None = option(
        None,
        str,
        "Memory limit. Default: half of what is free.",
        "Resources",
        metavar="SIZE",
        parse=parse_size,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        start, end = (seconds(p) if isinstance(p, str) else p for p in (self.start, self.end))
        comparable = start is not None and type(start) is type(end)
        if end is not None and end <= (start if comparable and start else 0):
            raise UsageError(f"--end {self.end} leaves no frames. Put it after --start.")
        if self.model is not None:
            for name in ("background", "rank", "corruption", "subsample", "fit_frames"):
                if getattr(self, name) is not None:
                    raise UsageError(
                        f"{flag(name)} shapes a fit, and --model skips it. Give one of them."
                    )
        if self.quick and (self.strict or self.model is not None):
            raise UsageError(
                f"{'--strict' if self.strict else '--model'} reads every frame, and --quick does "
                "not. Give one of them."
            )
        if self.camera == "moving" and (given := self.needs_fixed_camera()):
            raise UsageError(
                f"{flag(given)} is for a fixed camera. Leave it out, or --camera moving."
            )
        self._check_plain()

    def _check_plain(self) -> None:
        if not self.plain:
            if self.threshold is not None:
                raise UsageError(
                    "--threshold is for the mask of --plain. Add --plain, or use --sensitivity."
                )
            return
        conflicts = {
            "--background": self.background is not None,
            "--model": self.model is not None,
            "--save-model": self.save_model is not None,
            "--fit-frames": self.fit_frames not in (None, "all"),
            "--camera moving": self.camera == "moving",
            "--quick": self.quick,
        }
        for name, is_given in conflicts.items():
            if is_given:
                raise UsageError(
                    f"{name} does not go with --plain, which gives every frame to the solver "
                    "alone. Leave it out, or add --no-plain."
                )

    def needs_fixed_camera(self) -> str | None:
        """An option that was given and that describes one view."""
        return next((n for n in ("background", "model", "save_model") if getattr(self, n)), None)

    @property
    def measures_animals(self) -> bool:
        """Whether animals.csv is written."""
        return self.animals is not None or bool(self.zone) or self.calibrate is not None

    def side_files(self) -> list[Path]:
        """The files besides the clip that shape a result."""
        zones = [split_zone(zone)[1] for zone in self.zone]
        pictures = filter(is_picture, (*self.roi, *self.ignore, *zones))
        return [Path(name) for name in (self.background, self.model, *pictures) if name is not None]

    def with_absolute_paths(self) -> "Settings":
        """For workers, whose working directory may be another."""

        def absolute(name: str | None) -> Any:
            return name if name is None or not is_picture(name) else str(Path(name).absolute())

        return replace(
            self,
            background=absolute(self.background),
            model=absolute(self.model),
            roi=tuple(map(absolute, self.roi)),
            ignore=tuple(map(absolute, self.ignore)),
            zone=tuple(f"{name}={absolute(region)}" for name, region in map(split_zone, self.zone)),
        )

    def solver_settings(self) -> SolverSettings:
        return SolverSettings(**{name: getattr(self, name) for name in SolverSettings.options()})
