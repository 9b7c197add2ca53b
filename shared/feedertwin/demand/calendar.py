"""Which curve holds at a given moment."""

from collections.abc import Collection
from datetime import date, datetime
from zoneinfo import ZoneInfo

DAY_TYPES = "weekday", "saturday", "sunday"
DAYS_IN_WEEK = 5, 1, 1
DAY_S = 86_400
HOURS_IN_MONTH = 24 * 30


def day_type(day: date, holidays: Collection[date]) -> int:
    """A holiday counts as a Sunday."""
    return 2 if day in holidays else max(day.weekday() - 4, 0)


def wall_clock(time: datetime, zone: str | None) -> datetime:
    """People follow the clock on the wall. A time without a zone, or on a feeder without one, is taken as it reads."""
    return time.astimezone(ZoneInfo(zone)) if time.tzinfo and zone else time


def clock_text(seconds: int) -> str:
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
    return f"{text}:{seconds % 60:02}" if seconds % 60 else text
