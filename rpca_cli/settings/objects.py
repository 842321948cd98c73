"""The thresholds of the stage that finds events and tracks. One set serves every clip."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EventParameters:
    """Thresholds of the event detector. "The view" is the frame's diagonal.

    Attributes:
        pixel_change: A pixel has changed if it differs by this share of its blob's contrast.
            Raise it if a flickering object at rest makes events.
        least_change: No pixel has changed by less than this many 8-bit levels.
        noise_multiple: Nor by less than this many times the frame's median residual.
        moved_share: A blob has moved once this share of its pixels have changed. Raise it to
            pass over smaller movements.
        moved_size: A square with this side, as a share of the view, is enough in any blob. Lower
            it to see smaller things pass in front of a large one.
        glint_seconds: A bright change in a small part of a blob counts once it has lasted this
            long. Raise it if insects make events in front of a parked car.
        rest_seconds: An object that is still for this long has stopped, which ends its event.
            Raise it if one visit is split into several events.
        creep_seconds: Moves at an even pace that are up to this far apart are one slow motion.
        look_seconds: The time between looks while something large is moving.
        speck_size: Only what is thinner than this share of the view can be dismissed. Raise it
            if near snowflakes make events.
        speck_seconds: A speck that is followed for this long is no insect, and is snow only if
            many others fall beside it.
        falling_specks: How many those must be. Raise it if distant traffic is dismissed.
        similar_specks: A briefer speck is weather if this many others are like it. Raise it to
            dismiss less.
        crossing_share: A speck that goes straight for this share of the view is only like those
            that go the same way. Raise it if insects pass for birds.
        sway_share: A place sways if it has motion in this share of the frames. Raise it to
            dismiss less.
        history_seconds: How far back the evidence of weather and sway reaches.
        lookahead_seconds: How far ahead it reaches, and so the longest that a verdict waits.
    """

    pixel_change: float = 0.25
    least_change: float = 4.0
    noise_multiple: float = 6.0
    moved_share: float = 0.05
    moved_size: float = 0.02
    glint_seconds: float = 0.25
    rest_seconds: float = 1.5
    creep_seconds: float = 5.0
    look_seconds: float = 0.2
    speck_size: float = 0.045
    speck_seconds: float = 3.0
    falling_specks: int = 8
    similar_specks: int = 3
    crossing_share: float = 0.33
    sway_share: float = 0.7
    history_seconds: float = 60.0
    lookahead_seconds: float = 10.0


@dataclass(frozen=True)
class TrackParameters:
    """Thresholds of the tracker. Costs are negative log likelihoods.

    Attributes:
        reach: How far from its predicted place an object may be found, in its own lengths.
        top_speed: The fastest that an animal moves, in its lengths a second. With `--animals`,
            the reach grows at this rate. Raise it if darting animals are lost.
        least_error: The error of a prediction is taken to be at least this many lengths.
        velocity_gain: The weight of the newest step in a velocity. Raise it for sharp turns.
        shape_gain: The weight of the newest frame in an object's shape and colour.
        scrap_share: A blob's area explains nothing until it has this share of a body.
        whole_share: From this share on, it explains a whole body.
        body_reward: With `--animals`, what it is worth to explain a whole body.
        match_reward: Without it, what a blob of its own is worth to an object. Raise it if ids
            change too often.
        merge_reward: And what a place in another's blob is worth, if that has the area for it.
        unseen_cost: The cost of finding no blob for an object.
        size_cost: The cost of a blob with e times the object's area times contrast, or 1/e.
        new_size_cost: The same until the object is confirmed.
        colour_cost: The weight of a blob's difference in colour, counted in usual differences.
        faint_share: A blob with under this share of the animals' contrast counts for less.
        oversize: A blob this many times as thick as the animals, such as an arm, takes no id.
        confirming_frames: A new object gets its id once it is seen in this many frames running.
        lost_seconds: An object on the move keeps its id while it is unseen for this long.
        crossing_seconds: Objects that hide each other are taken to keep their courses, less and
            less over this time. Raise it for slow crossings.
        merged_ratio: An object keeps its id in another's blob for this many times as long as it
            has been seen alone. Lower it if pieces of one object keep ids of their own.
        most_objects: Only this many of a frame's blobs are followed, the largest first.
        stride: In an object's sizes, the square root of its area: a shorter move is its mask's
            jitter, and adds no distance.
        rest_seconds: An object is at rest where a stride takes longer than this.
    """

    reach: float = 1.0
    top_speed: float = 20.0
    least_error: float = 0.15
    velocity_gain: float = 0.5
    shape_gain: float = 0.05
    scrap_share: float = 0.1
    whole_share: float = 0.6
    body_reward: float = 6.0
    match_reward: float = 10.0
    merge_reward: float = 1.5
    unseen_cost: float = 2.0
    size_cost: float = 2.0
    new_size_cost: float = 2.0
    colour_cost: float = 2.0
    faint_share: float = 0.6
    oversize: float = 2.5
    confirming_frames: int = 3
    lost_seconds: float = 1.0
    crossing_seconds: float = 1.0
    merged_ratio: float = 4.0
    most_objects: int = 500
    stride: float = 0.15
    rest_seconds: float = 1.0


# For events, a speck among many must not take up with its neighbour, and is not waited for long.
SPECK_TRACKING = TrackParameters(reach=0.6, new_size_cost=8.0, match_reward=6.0, lost_seconds=0.3)
