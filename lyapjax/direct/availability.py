"""Forced coasts and shadows as the direct methods see them, blurred over about one step."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.fusion import kept
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.shadow import lit_share, sigmoid
from lyapjax.propulsion.coast_keys import merged_spans

BLUR = 0.4  # The smoothing of the shadows' edges, as `lit_share` takes it.
_EDGE_WIDTH = 0.25  # The width of a forced coast's smoothed edge, in Sundman time.
_LEAST_SHARE = 0.02  # The least share of the thrust that is left, as the collocation divides by it.
# A strong engine could fly on that share, so within a coast it also loses this much of its effect.
_WASTE = 0.7
_MOST_RECURRING = 60  # More coasts than this are taken as a duty cycle.


class Availability(NamedTuple):
    """When the engine may thrust.

    `spans` are the forced coasts. `duty` is the share of the time that recurring coasts leave, if
    they are too many to list. `blur` smooths the shadows, and is None if the engine works in them.
    """

    spans: Float[Array, "spans 2"] | None
    duty: Scalar
    blur: Scalar | None

    @classmethod
    def of(cls, coast: Record, days: float, time_days: float, sees_shadow: bool) -> Self:
        """Return the availability in a flight of up to `days`, from the keys of its `coast`."""
        duty, blur = 1.0, BLUR if sees_shadow else None
        if coast.get("for_days") and days / coast["every_days"] > _MOST_RECURRING:
            duty, coast = 1 - coast["for_days"] / coast["every_days"], coast | {"for_days": 0.0}
        spans = merged_spans(coast, days)
        if not len(spans):
            return cls(None, duty, blur)
        # The flight's own ends are no edges.
        spans = np.where(spans == 0, -1e6, np.where(spans == days, 1e6, spans)) / time_days
        return cls(np.pad(spans, ((0, -len(spans) % 4), (0, 0))), duty, blur)

    def __call__(self, frame: Frame, time: Row, position: Rows) -> tuple[Row, Row]:
        """Return the share of the thrust that may be used, and the efficiency of that."""
        share, efficiency = self.duty, 1.0
        if self.blur is not None:
            share = share * lit_share(frame, time, position, self.blur)
        if self.spans is not None:
            per_width = kept(1 / (_EDGE_WIDTH * frame.sundman_factor(time, position)))
            at = array_module(self, time).broadcast_to(time, per_width.shape)
            edges = self.spans.reshape(-1, 2, *[1] * at.ndim)
            rises = kept(sigmoid((at[None, None] - edges) * per_width[None, None]))
            barred = kept((rises[:, 0] - rises[:, 1]).sum(axis=0) / 2)
            share, efficiency = share * (1 - barred), 1 - _WASTE * barred**4
        return kept((_LEAST_SHARE + (1 - _LEAST_SHARE) * share, efficiency))
