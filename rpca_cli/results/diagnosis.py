"""Says so when a result is likely to be useless, and what to try."""

from collections.abc import Mapping
from typing import Any

# A thing is certain at five or six deviations, so noise of this share of its contrast hides it.
_HIDING_NOISE = 0.15


def diagnose(report: Mapping[str, Any]) -> list[str]:
    """At most one warning, from a whole clip's report."""
    motion, frames, windows = report["motion"], report["input"]["frames"], report["windows"]
    if frames < 2 or not motion:
        return []
    if motion["frames_mostly_full"] > frames / 2:
        return [
            f"The mask covers most of {motion['frames_mostly_full']} of the {frames} frames. "
            "If the scene is not that crowded, try --sensitivity 0.5, --rank 4 or --background."
        ]
    noisy = [
        w for w in windows if w["noise"] > max(2.0, _HIDING_NOISE * w["contrast"]) and w["contrast"]
    ]
    if sum(window["frames"] for window in noisy) > frames / 2:
        return [
            f"The background fits badly: frames stray from it by {noisy[0]['noise']:.0f} grey "
            "levels, which hides things. Try a higher --rank, a shorter --window, or --scale 0.5."
        ]
    if motion["frames_with_motion"] == 0:
        return [
            "Nothing was found: every mask is empty. For faint things try --sensitivity 2, for "
            "tiny ones --min-area 4, and for one that never moves --background."
        ]
    return []
