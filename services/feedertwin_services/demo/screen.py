"""What the demo shows in its terminal. Anything but a terminal gets plain lines, and a table now and then."""

import time
from collections.abc import Sequence
from datetime import UTC
from types import TracebackType

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from feedertwin.api import enums
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED, STATUS_WAITING, Status, Summary
from feedertwin.errors import printable

_STATUSES = enums.words(Status.DESCRIPTOR)
_PLAIN_EVERY_S = 30.0
_OTHER_LINES = 8  # of a terminal, that are not the table's rows


class Screen:
    def __init__(self) -> None:
        self._console = Console(highlight=False)
        if not self._console.is_terminal:
            self._console.width = 160
        self._live = Live(console=self._console, refresh_per_second=4, transient=True)
        self._started = self._said = time.monotonic()
        self._printed = -float("inf")
        self._table: RenderableType | None = None
        self.footer = "Ctrl-C stops the demo."

    def __enter__(self) -> "Screen":
        if self._console.is_interactive:
            self._live.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self._live.stop()

    def say(self, text: str, style: str = "") -> None:
        """A line that stays."""
        self._said = time.monotonic()
        stamp = f"{self._said - self._started:4.0f} s  "
        self._console.print(Text.assemble((stamp, "dim"), (printable(text), style)), soft_wrap=True)

    def begin(self, text: str) -> None:
        """Say what is being done, and show that it goes on."""
        self.say(text)
        self._live.update(Spinner("dots"))

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._said

    def show(self, fleet: Sequence[Summary], *, is_whole: bool = True) -> None:
        self._table = _table(fleet, len(fleet))
        if self._console.is_interactive:
            rows = max(self._console.height - _OTHER_LINES, 3)
            self._live.update(Group(_table(fleet, rows), Text(self.footer, "bold")))
        elif is_whole and time.monotonic() - self._printed > _PLAIN_EVERY_S:
            self._printed = time.monotonic()
            self._console.print(self._table)

    def leave_table(self) -> None:
        if self._table is not None:
            self._live.update("")
            self._console.print(self._table)


def _table(fleet: Sequence[Summary], rows: int) -> Table:
    clock = max(summary.scan_time.ToDatetime(UTC) for summary in fleet)
    more = f"and {len(fleet) - rows} more" if len(fleet) > rows else None
    title = f"SIMULATED UTILITY, {clock:%A %H:%M}"
    table = Table(title=title, title_justify="left", caption=more, box=box.SIMPLE_HEAD, expand=True, show_edge=False)
    table.add_column("Feeder", no_wrap=True, max_width=20)
    table.add_column("State", no_wrap=True)
    for heading in ("V pu", "Load kW", "J/dof"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Alarms", no_wrap=True, ratio=1)
    for summary in sorted(fleet, key=_urgency)[:rows]:
        figures, extremes = ["", "", ""], summary.extremes
        if summary.HasField("extremes"):
            span = f"{extremes.min_v_pu:.3f}–{extremes.max_v_pu:.3f}"
            figures = [span, f"{extremes.load_kw:,.0f}", f"{summary.objective:.0f}/{summary.dof}"]
        alarms = sorted(summary.alarms, key=lambda alarm: not alarm.HasField("finding"))
        words = Text(printable("; ".join(alarm.message for alarm in alarms) or summary.reason))
        words.stylize("bold yellow" if alarms and alarms[0].HasField("finding") else "dim")
        is_well = summary.status in (STATUS_CONVERGED, STATUS_WAITING) and not summary.stale
        state = Text("stale" if summary.stale else _STATUSES.get(summary.status, ""), "" if is_well else "bold red")
        table.add_row(Text(printable(summary.display_name)), state, *figures, words)
    return table


def _urgency(summary: Summary) -> tuple[object, ...]:
    has_finding = any(alarm.HasField("finding") for alarm in summary.alarms)
    return summary.status == STATUS_CONVERGED, not has_finding, not summary.alarms, summary.display_name
