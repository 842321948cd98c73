"""Every constant that shapes a mask. `make quality TABLES=stages` shows what each stage adds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MaskParameters:
    """Shares of `contrast` refer to the clip's: how far its objects stand out of the background.

    Lengths are in pixels of a 320 x 240 frame, and shrink where the clip's objects are small.
    """

    # Evidence of this many deviations is certain, and smoothed evidence of half as many is a match.
    certain: float = 9.0
    # The share of a pixel's measured deviation that counts: neighbours vote, so one may be unsure.
    noise_weight: float = 0.6
    # A change of this share of the strongest is never noise, if its pixel is often calm.
    plain: float = 0.25
    # The least deviation of luma, as a share of contrast. Reflections, soft shadows and waves
    # are weaker than the objects that a clip is of.
    luma_floor: float = 0.06
    # That floor holds where the scene is brighter than this share of it, since the objects that set
    # the contrast were well lit. In darker parts and dimmer lights it falls, down to `dimmest`.
    lit_share: float = 0.7
    dimmest: float = 0.4
    # The same for colour and for fine detail, which those leave nearly alone.
    fine_floor: float = 0.015
    # The share of the measured deviation of detail that counts; its tails are long.
    detail_weight: float = 1.5
    # In grey levels: rounding, which a codec that repeats its blocks hides from any measure.
    rounding: float = 0.6
    # The weight of a change pooled over 6 x 6 pixels, which shows an object on choppy water.
    pooling: float = 0.8
    # Noise in a patch this wide is water or leaves, and also counts this far around itself.
    dynamic_reach: int = 11
    # A darkening is shadow if this share of the scene's texture shows through it.
    shadow_texture: float = 0.5
    # Evidence counts this much more where the last frame had an object, so that masks do not
    # flicker.
    persistence: float = 0.15
    # The deviation of the smoothing of evidence, in pixels.
    smoothing: float = 1.6
    # An object has this many certain pixels, and they are this share of it.
    least_area: float = 6.0
    least_certain_share: float = 0.2
    # Gaps up to this radius are closed, and holes up to this share of the frame are filled:
    # there an object matches the background.
    closing: float = 3.5
    largest_hole: float = 0.04
    # A mask over this share of the frame is checked for being light.
    flash_area: float = 0.3
    # An edge lies where the change falls to this share of the largest nearby.
    edge_level: float = 0.4


DEFAULTS = MaskParameters()
