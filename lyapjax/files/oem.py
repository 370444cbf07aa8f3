"""Reading and writing CCSDS Orbit Ephemeris Messages (OEM). This does not import JAX."""

import datetime
import re
from typing import TYPE_CHECKING

import numpy as np

from lyapjax import __version__
from lyapjax.dynamics.epochs import TIME_SCALES, Epoch, calendar, from_extra, in_tdb, reading_of
from lyapjax.dynamics.tabulated import Seconds, Segment, StatesKm, Tabulated
from lyapjax.errors import InputError
from lyapjax.files.conventions import (
    DEGREE,
    Wanted,
    as_name,
    centre_number,
    chosen,
    sampled,
    to_icrf,
)

if TYPE_CHECKING:
    from ccsds_ndm import OemMetadata, OemSegment

_MOST_DEGREE = 31


def is_oem(text: str) -> bool:
    return "CCSDS_OEM_VERS" in text or "<oem" in text


def _parsed(text: str) -> "list[OemSegment]":
    if re.search(r"<!\s*(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError("declares a DOCTYPE or an XML entity, which is refused; remove that")
    ccsds = from_extra("ccsds_ndm")
    try:
        # The parser trips over spaces at the end of a line.
        message = ccsds.from_str("\n".join(line.strip() for line in text.split("\n")))
    except (ValueError, ccsds.NdmError) as error:
        raise InputError(f"is not a valid OEM: {' '.join(str(error).split()):.200}") from None
    parts = getattr(message, "messages", [message])
    return [segment for part in parts if isinstance(part, ccsds.Oem) for segment in part.segments]


def _rule(metadata: "OemMetadata") -> tuple[bool, int]:
    """Return whether the interpolation is Hermite's, and its degree."""
    method, degree = (metadata.interpolation or "HERMITE").upper(), metadata.interpolation_degree
    if method not in ("HERMITE", "LAGRANGE", "LINEAR"):
        known = "use HERMITE, LAGRANGE or LINEAR"
        raise InputError(f"has the interpolation {method:.60}, which is not supported; {known}")
    if (degree or 0) > _MOST_DEGREE:
        raise InputError(f"has the interpolation degree {degree}; the limit is {_MOST_DEGREE}")
    return method == "HERMITE", 1 if method == "LINEAR" else degree or DEGREE


def _times(segment: "OemSegment") -> tuple[float, Seconds]:
    """Return a segment's usable start and stop, and then its states' times, as `in_tdb` does."""
    own, scale = segment.metadata, segment.metadata.time_system.upper()
    if scale not in TIME_SCALES:
        known = f"use {', '.join(TIME_SCALES)}"
        raise InputError(f"has the time system {scale:.60}, which is not supported; {known}")
    limits = own.useable_start_time or own.start_time, own.useable_stop_time or own.stop_time
    return in_tdb(
        [reading_of(text) for text in (*limits, *segment.data.state_vector_epochs)], scale
    )


def read_oem(text: str, wanted: Wanted) -> Tabulated:
    """Read the wanted object's trajectory from the text of an OEM, in KVN or XML."""
    parts = _parsed(text)
    if not parts:
        raise InputError("holds no OEM segment")
    objects = [(part.metadata.object_name, part.metadata.object_id) for part in parts]
    own = chosen({pair: ("{} ({})".format(*pair), pair) for pair in objects}, wanted)
    origin, segments = None, list[Segment]()
    for part in (part for part, pair in zip(parts, objects, strict=True) if pair == own):
        centre, rotation = (
            centre_number(part.metadata.center_name),
            to_icrf(part.metadata.ref_frame),
        )
        whole, times = _times(part)
        origin = whole if origin is None else origin
        (start, stop), times = np.split(times + (whole - origin), [2])
        if part is parts[-1] and times[-1] < stop - 1e-3 and text[-1] not in "\n>":
            raise InputError("is cut off: it ends within a line, before its STOP_TIME")
        states = np.asarray(part.data.state_vector_numpy)[:, :6] @ rotation
        for one in sampled(centre, times, states, *_rule(part.metadata)):
            segments.append(one._replace(start=max(one.start, start), stop=min(one.stop, stop)))
    return Tabulated(own[0], origin or 0.0, [one for one in segments if one.start < one.stop])


def oem_bytes(name: str, origin: float, seconds: Seconds, states: StatesKm) -> bytes:
    """Return an OEM of states from the Earth, at whole microseconds after `origin`.

    It is of version 2.0, which most tools read.
    """
    dates = [calendar(Epoch(origin, second), 6) for second in seconds]
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        f"COMMENT Designed by lyapjax {__version__}, with the Earth, Moon and Sun as point masses",
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = LYAPJAX",
        "",
        "META_START",
        f"OBJECT_NAME = {as_name(name, 80)}",
        "OBJECT_ID = UNKNOWN",
        "CENTER_NAME = EARTH",
        "REF_FRAME = ICRF",
        "TIME_SYSTEM = TDB",
        f"START_TIME = {dates[0]}",
        f"STOP_TIME = {dates[-1]}",
        "INTERPOLATION = HERMITE",
        f"INTERPOLATION_DEGREE = {DEGREE}",
        "META_STOP",
        "",
        *(
            " ".join([date, *(f"{x:.15e}" for x in state)])
            for date, state in zip(dates, states.tolist(), strict=True)
        ),
    ]
    return "".join(f"{line}\n" for line in lines).encode("ascii")
