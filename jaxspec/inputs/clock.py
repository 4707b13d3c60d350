"""A model's sampling rate, the kind of times that it came from, and units of time."""

import math
from typing import Any, Literal, NamedTuple

from jaxspec.inputs import checks

Unit = Literal["second", "minute", "hour", "day", "week", "month", "year"]
DAY = 86_400.0
YEAR = 365.2425 * DAY
SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY, "week": 7 * DAY}
SECONDS |= {"month": YEAR / 12, "year": YEAR}

# Times lie on a grid; or do but for their rounding; or stray from it by a little; or have none.
EXACT, ROUNDED, JITTERED, UNEVEN = KINDS = "exact", "rounded", "jittered", "uneven"


# Plots and tables count cycles per the first of these units whose limit the step is under.
_NATURAL = {"second": 59.0, "hour": 1799.0, "day": 3 * DAY, "year": math.inf}


class Shown(NamedTuple):
    """The unit in which people are shown frequencies."""

    fs: float  # the sampling rate in it
    name: str  # empty if unknown
    tick: float  # the seconds in its inverse, or zero


class Clock(NamedTuple):
    fs: float = 1.0
    seconds: bool = False  # whether the times were dates or durations
    unit: str = ""  # the one that was asked for; without it such times give hertz
    kind: str = ""  # of the times, if any were given
    year: float = YEAR  # the seconds in a year of their calendar

    def _seconds(self, unit: str) -> float:
        return {"month": self.year / 12, "year": self.year}.get(unit) or SECONDS.get(unit, 1.0)

    @property
    def on_grid(self) -> bool:
        """Whether the samples were taken at the very places of a grid."""
        return self.kind not in (JITTERED, UNEVEN)

    @property
    def tick(self) -> float:
        """The seconds in the unit of 1 / fs, or zero if that is not known."""
        return self.seconds * self._seconds(self.unit)

    def in_unit(self, unit: Any) -> "Clock":
        if unit is None:
            return self
        size = self._seconds(checks.one_of("unit", unit, SECONDS))
        if not self.seconds:
            raise ValueError(
                "unit needs times that are dates or durations; with plain numbers, frequencies "
                "are in cycles per unit of those numbers"
            )
        return self._replace(fs=float(f"{self.fs * size / self.tick:.13g}"), unit=unit)

    def shown(self, fs: float) -> Shown:
        """For a model at the rate fs, whose unit is known only if that is its own."""
        if not (self.seconds and fs == self.fs):
            return Shown(fs, "cycles per sample" * (fs == 1), 0.0)
        unit = self.unit or next(name for name, x in _NATURAL.items() if 1 / fs < x)
        own = self.in_unit(unit)
        return Shown(own.fs, "Hz" if unit == "second" else f"cycles per {unit}", own.tick)

    def stored(self) -> dict[str, Any]:
        """For a saved model. Format 2 has only `clock`, and its times are exact."""
        rate, times = (
            {"fs": self.fs, "seconds": self.seconds},
            {"unit": self.unit, "kind": self.kind, "year": self.year},
        )
        return {"clock": rate, "times": times} if self.kind else {}

    @staticmethod
    def from_stored(header: dict[str, Any]) -> "Clock":
        if "clock" not in header:
            return Clock()
        clock = Clock(**header["clock"], **header.get("times", {}))
        checks.rate(clock.fs)
        checks.between("its year", clock.year, 0, math.inf)
        checks.one_of("its unit", clock.unit or "second", SECONDS)
        return clock._replace(kind=checks.one_of("its kind of times", clock.kind or EXACT, KINDS))
