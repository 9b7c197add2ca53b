// A report's findings through the whole run.

import { KINDS } from "./condition.js";
import { badge, h, link, note } from "./dom.js";
import { count, fixed } from "./format.js";
import { Table, numbers } from "./table.js";

export class Run {
  static label = "Whole run";

  constructor(context) {
    const { report } = context;
    const first = ({ first: scan }) =>
      report.scans.some(({ summary }) => summary.scan_number === scan.scan_number)
        ? link(context.scanName(scan), () => context.showScan(scan.scan_number))
        : context.scanName(scan);
    const table = new Table(
      "Findings of the whole run",
      [
        { label: "Kind", cell: (row) => badge("finding", KINDS[row.finding.kind]), order: (row) => row.finding.kind },
        { label: "As first found", style: "prose", cell: (row) => row.finding.message },
        numbers("Scans", "count", (n) => fixed(n)),
        {
          label: "First and last",
          cell: (row) => [first(row), row.count > 1 && h("div", context.scanName(row.last))],
          order: (row) => row.first.scan_number,
        },
      ],
      { empty: "No scan has a finding." },
    );
    table.show(report.causes.toSorted((a, b) => b.count - a.count));
    const statuses = Object.entries(report.statuses);
    const total = statuses.reduce((sum, [, n]) => sum + n, 0);
    const lead = note(
      `${count(total, "scan")}: ${statuses.map(([status, n]) => `${fixed(n)} ${status}`).join(", ")}. `,
      report.unlisted > 0 && `${count(report.unlisted, "later finding")} with other subjects are not listed.`,
    );
    this.element = h("div.scroll", lead, table.element);
  }

  update() {}
}
