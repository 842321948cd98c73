"""A TIFF file as frames: of the right series, in one channel, and without thumbnails."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.axes import Choice, Roles, assign_roles
from rpca_cli.media.frames import Pixels
from rpca_cli.media.images import open_image, read_image
from rpca_cli.media.photo_tags import TIFF_PROFILE, photo_of, tiff_tags
from rpca_cli.media.reels import Reader, Reel
from rpca_cli.media.source import check_size
from rpca_cli.media.tiff_pages import decoded
from rpca_cli.media.tiff_series import Contents, Series, open_tiff, read_contents


class TiffReel(Reel):
    def __init__(self, path: Path, choice: Choice) -> None:
        super().__init__(path)
        try:
            contents = read_contents(path)
            chosen = self._chosen_series(contents)
        except Exception as error:
            if isinstance(error, OSError) and error.strerror:
                raise
            raise InputError(f"{path} is not a readable TIFF file. Check the file.") from None
        self.is_cut, self._pages_are_alike = contents.is_cut, contents.pages_are_alike
        self._frames: list[tuple[Series, Roles, int]] = []
        durations: list[Fraction] = []
        own_choice = choice._replace(is_among_others=choice.is_among_others or len(chosen) > 1)
        roles_of = functools.cache(functools.partial(assign_roles, path, own_choice))
        for index in chosen:
            series, facts = contents.series[index], contents.facts[index]
            check_size(path, *_size(series))
            if series.style.dtype.kind == "c":
                raise InputError(f"{path} holds complex numbers. Save their magnitude or phase.")
            is_rgb = series.style.has_colour_samples
            roles = roles_of(
                series.axes,
                series.shape,
                is_rgb,
                tuple(facts.channel_names),
                facts.slices_may_be_frames,
            )
            moments = _moments(series, roles, contents.has_other_files)
            self._frames += [(series, roles, moment) for moment in moments]
            self.looks += [series.style.look(*_size(series))] * len(moments)
            self.notes += roles.notes
            self.picks_channel |= roles.picks_channel
            durations += facts.durations(moments) or []
        self.durations = durations if len(durations) == len(self.looks) else None
        if len(self.looks) == 1 and not self.picks_channel:
            with tiff_tags(path) as tags:
                self.photo = photo_of(tags.get(TIFF_PROFILE), tags)
        if contents.has_other_files and not choice.is_among_others:
            self.notes.append(
                "is one file of a set, and the others are left out. To read all, give their folder."
            )
        if contents.lost_its_axes:
            self.notes.append(
                "has no description of its axes that can be read, so each page is taken as a "
                "frame. If it holds channels or slices, save it again as one hyperstack."
            )

    def _chosen_series(self, contents: Contents) -> list[int]:
        every = contents.series
        kept = [index for index, each in enumerate(every) if not each.is_thumbnail]
        kept = kept or list(range(len(every)))
        pages: Counter[tuple[int, int]] = Counter()
        for index in kept:
            pages[_size(every[index])] += len(every[index].pages)
        # Every frame may have a thumbnail, so the most common size need not be the frames'.
        common = [size for size, count in pages.items() if 2 * count >= max(pages.values())]
        width = max(common, key=math.prod)[0]
        # The levels of a pyramid are at least a factor of two apart, give or take a pixel.
        kept = [i for i in kept if (width + 1) // 2 < _size(every[i])[0] < 2 * width] or kept
        if left_out := len(every) - len(kept):
            self.notes.append(
                f"holds {left_out} {'image' if left_out == 1 else 'images'} besides its frames, "
                "such as a thumbnail, mask or overview. Only the frames are used."
            )
        recordings = [index for index in kept if _is_recording(every[index])]
        if contents.are_scenes and recordings and len(kept) > 1:
            longest = max(recordings, key=lambda index: len(every[index].pages))
            self.notes.append(
                f"holds {len(kept)} series, and only number {longest}, from 0, is used. "
                "To study another, save it on its own."
            )
            return [longest]
        if len(recordings) > 1:
            self.notes.append(f"holds {len(kept)} series, which are read one after another.")
        return kept

    @contextlib.contextmanager
    def reader(self) -> Iterator[Reader]:
        with contextlib.ExitStack() as files:
            tiff = functools.cache(lambda: files.enter_context(open_tiff(self.path)))
            image = functools.cache(lambda: files.enter_context(open_image(self.path)))

            # One page may hold many frames.
            @functools.lru_cache(maxsize=1)
            def decode(index: int | None) -> Pixels:
                if index is None:
                    raise InputError(
                        f"{self.path} lacks some planes of a frame. Save the stack as one file."
                    )
                pages = tiff().pages
                # Then only the tags that say where the data are need parsing, in half the time.
                pages.useframes = self._pages_are_alike
                return decoded(pages[index])

            def read(index: int) -> Pixels:
                series, roles, moment = self._frames[index]
                numbers = _page_numbers(series, roles, moment)
                first: Any = series.pages[numbers.flat[0]]
                if series.style.needs_pillow:
                    return read_image(image(), first)
                picture = _picture(series, roles, moment, numbers, decode)
                if not series.style.has_palette:
                    return series.style.shown(picture, None)
                described = tiff().pages[series.pages[0] if series.raw else first]
                return series.style.shown(picture, described.keyframe.colormap)

            yield read


def _size(series: Series) -> tuple[int, int]:
    return series.shape[series.axes.rindex("X")], series.shape[series.axes.rindex("Y")]


def _is_recording(series: Series) -> bool:
    sides = zip(series.axes, series.shape, strict=True)
    return any(letter not in "CSYX" and side > 1 for letter, side in sides)


def _moments(series: Series, roles: Roles, has_other_files: bool) -> Sequence[int]:
    moments = range(1 if roles.time is None else series.shape[roles.time])
    if not has_other_files:
        return moments
    return [
        moment
        for moment in moments
        if any(series.pages[n] is not None for n in _page_numbers(series, roles, moment).flat)
    ]


def _page_numbers(series: Series, roles: Roles, moment: int) -> Pixels:
    """The pages of one frame, laid out along the axes that run across pages."""
    numbers, spanned = np.zeros((), np.intp), 1
    for side, part in zip(series.shape, roles.selection(moment, len(series.shape)), strict=True):
        if spanned >= len(series.pages):
            break
        numbers = side * numbers[..., None] + np.arange(*part.indices(side))
        spanned *= side
    return numbers


def _picture(
    series: Series, roles: Roles, moment: int, numbers: Pixels, decode: Callable[[Any], Pixels]
) -> Pixels:
    """Rows x columns x samples."""
    pages = [series.raw(n) if series.raw else decode(series.pages[n]) for n in numbers.flat]
    block = np.stack(pages) if len(pages) > 1 else pages[0]
    block = block.reshape(numbers.shape + series.shape[numbers.ndim :])
    within: Any = roles.selection(moment, len(series.shape))[numbers.ndim :]
    block = series.style.values(block[(..., *within)])
    if roles.depth is not None:
        block = np.fmax.reduce(block, axis=roles.depth, keepdims=True)
    image_axes = [series.axes.rindex("Y"), series.axes.rindex("X")]
    width, height = _size(series)
    return np.moveaxis(block, image_axes, [0, 1]).reshape(height, width, -1)
