import itertools
from unittest import mock

import pytest

from rpca_cli import Settings, UsageError
from rpca_cli.media.frames import FrameFormat
from rpca_cli.objects.events import EventDetector
from rpca_cli.objects.motion import Detection, Observation

MOVING = [*range(2, 10), *range(15, 20), 40, *range(90, 99)]


def found(times=None, listeners=(), **options):
    times = times or [frame / 10 for frame in range(101)]
    detector = EventDetector(Settings(**options), FrameFormat(64, 48), listeners)
    for frame, (time, following) in enumerate(itertools.pairwise(times)):
        blobs = [Detection((0, 0, 1, 1), 0, 0, 1, 0.5)] if frame in MOVING else []
        detector.update(Observation(frame, time, following - time, blobs, counts_all=True))
    detector.finish()
    return detector.events


@pytest.mark.parametrize(
    ("options", "spans"),
    [
        ({}, [(2, 19), (40, 40), (90, 98)]),
        ({"merge_gap": 4}, [(2, 9), (15, 19), (40, 40), (90, 98)]),
        ({"merge_gap": 5}, [(2, 19), (40, 40), (90, 98)]),
        ({"merge_gap": "2s"}, [(2, 40), (90, 98)]),
        ({"min_event": 9}, [(2, 19), (90, 98)]),
        ({"min_event": "0.9s"}, [(2, 19), (90, 98)]),
        ({"min_event": "1s", "pad": 3}, [(0, 22)]),
        ({"pad": "1.5s"}, [(0, 34), (25, 55), (75, 99)]),
        ({"pad": "0.01s", "merge_gap": 0}, [(1, 10), (14, 20), (39, 41), (89, 99)]),
    ],
)
def test_events_are_merged_then_sifted_then_padded(options, spans):
    events = found(**options)
    assert [(event["first_frame"], event["last_frame"]) for event in events] == spans
    times = [time for event in events for time in (event["start"], event["end"])]
    assert times == pytest.approx(
        [t for first, last in spans for t in (first / 10, (last + 1) / 10)]
    )


def test_padding_follows_the_frames_own_times_and_keeps_the_motions():
    times = [frame / 10 if frame <= 41 else frame - 36.9 for frame in range(101)]
    event = found(times, pad="1s")[1]
    assert (event["first_frame"], event["last_frame"]) == (30, 41)
    assert (event["motion"]["first_frame"], event["motion"]["last_frame"]) == (40, 40)


def test_a_listener_hears_each_event_once():
    listener = mock.Mock()
    events = found(listeners=[listener], pad=3)
    assert listener.on_event.call_args_list == [mock.call(event, True) for event in events] != []


@pytest.mark.parametrize("name", ["pad", "min_event", "merge_gap"])
def test_a_length_is_frames_or_a_time(name):
    with pytest.raises(UsageError, match=name.replace("_", "-")):
        Settings(**{name: "-1"})
