// How a feeder is doing, in one word.

import { duration } from "./format.js";

export const KINDS = {
  generation_mismatch: "Generation",
  wrong_status: "Switch",
  wrong_tap: "Tap",
  bad_measurement: "Meter",
  unexplained: "Unexplained",
  undervoltage: "Low voltage",
  overvoltage: "High voltage",
  unbalance: "Unbalance",
  overload: "Overload",
  unsolved: "Not solved",
};

const UNSOLVED = { diverged: "Diverged", unobservable: "Unobservable", failed: "Failed" };

/** The lowest `rank` is the worst. `warning` is there if the figures must not be taken for the present state. */
export function condition(summary, findings = (summary.alarms ?? []).filter((alarm) => alarm.finding)) {
  const { status, reason, stale, extremes } = summary;
  const old = stale && `No telemetry for ${duration(summary.age_seconds)}, so this is not the present state.`;
  if (UNSOLVED[status]) {
    const what = status === "unobservable" ? "The meters determine only part of this feeder" : "There is no state";
    return {
      rank: 0,
      group: "unsolved",
      tone: "bad",
      label: UNSOLVED[status],
      warning: `${what}: ${reason}. ${old || ""}`,
    };
  }
  if (stale) return { rank: 1, group: "stale", tone: "bad", label: "Stale", warning: old };
  if (status !== "converged") {
    return { rank: 5, group: "waiting", tone: "idle", label: "Waiting", warning: `There is no estimate: ${reason}.` };
  }
  if (findings.length) return { rank: 2, group: "findings", tone: "finding", label: "Finding" };
  if (extremes?.dead_node_count) return { rank: 4, group: "limits", tone: "warn", label: "Part dead" };
  // A single scan on the wrong side of a limit raises no alarm. A file's scans have no alarms.
  const passed = summary.feeder_id ? summary.alarms?.length : extremes?.violation_count;
  if (passed) return { rank: 3, group: "limits", tone: "warn", label: "Limit passed" };
  return { rank: 6, group: "normal", tone: "good", label: "Normal" };
}
