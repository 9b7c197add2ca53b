// Each reading against what it should have been, and how well the others check it.

import { badge, fill, h, link, note } from "./dom.js";
import { count, decimals, fixed, sentence, signed, unitOf } from "./format.js";
import { Table, numbers, rowsOf } from "./table.js";

const FULL_SCALE = 4; // sigmas

function residual(value) {
  if (value == null) return "–";
  const end = 50 + (50 * Math.min(Math.max(value, -FULL_SCALE), FULL_SCALE)) / FULL_SCALE;
  const css = `--from: ${Math.min(end, 50).toFixed(0)}%; --to: ${Math.max(end, 50).toFixed(0)}%`;
  return [signed(value, 1), h(Math.abs(value) > 3 ? "span.span.small.beyond" : "span.span.small", { css })];
}

function standing({ rejected, role, set, detectable }) {
  if (rejected) return badge("finding", "Left out", "Found wrong, and not used");
  if (role === "critical") return badge("warn", "Critical", "Nothing checks it, so its errors cannot be seen");
  if (role === "critical_set")
    return badge("warn", "Critical set", `Its errors cannot be told from those of the set of ${set}`);
  if (detectable === false) return badge("warn", "Weak check", "Only a huge error would be seen");
  return role ? badge("good", "Redundant", "Other measurements check it") : "";
}

export class Meters {
  static label = "Meters";
  #roles = new Map();
  #studied = null;
  #trouble = "Working out the redundancy…";
  #lead = h("div");

  constructor(context) {
    this.context = context;
    const amount = (value, row) => fixed(value, decimals(row.sigma), row.unit);
    this.table = new Table(
      "Meters",
      [
        {
          label: "Meter",
          style: "name",
          cell: (row) => link(row.point_id, () => context.select(row.point_id)),
          order: (row) => row.point_id,
        },
        numbers("Reading", "value", amount),
        numbers("Estimate", "estimate", amount, "What it should have read"),
        {
          ...numbers("Residual, σ", "normalised", residual, "Normalised: above 3 is suspect"),
          order: (row) => -Math.abs(row.normalised),
        },
        numbers("Catches", "smallest_error", amount, "The smallest error that would be caught nine times in ten"),
        { label: "Redundancy", cell: standing, order: (row) => row.role },
      ],
      { empty: "There are no readings in the state." },
    );
    this.element = h("div.scroll", this.#lead, this.table.element);
  }

  update() {
    const { snapshot, grid } = this.context;
    const rows = rowsOf(snapshot.residuals).map((row) => ({
      ...row,
      ...this.#roles.get(row.point_id),
      unit: unitOf(grid.point(row.point_id)?.kind),
    }));
    // Live rows stay in place, or they could not be read. A file's have the worst first.
    const worst = (a, b) => (this.context.isLive ? 0 : Math.abs(b.normalised) - Math.abs(a.normalised));
    this.table.show(rows.sort((a, b) => b.rejected - a.rejected || worst(a, b)));
    const { objective, dof = 0, expired_reading_count: expired } = snapshot.summary;
    fill(
      this.#lead,
      rows.length > 0 &&
        note(
          `${count(rows.length, "reading")}, ${fixed(rows.filter((row) => row.rejected).length)} left out`,
          expired && `, and ${fixed(expired)} too old to use`,
          `. J is ${fixed(objective, 1)} for ${fixed(dof)} degrees of freedom. `,
          this.#trouble,
        ),
    );
    const plan = [snapshot.summary.revision, rows.length, ...this.context.state.positions].join();
    if (rows.length && plan !== this.#studied) this.#study(plan);
  }

  async #study(plan) {
    this.#studied = plan;
    try {
      const { redundancy } = await this.context.ask("redundancy");
      [this.#roles, this.#trouble] = [new Map(rowsOf(redundancy).map((row) => [row.point_id, row])), ""];
    } catch (error) {
      [this.#roles, this.#trouble] = [new Map(), `The redundancy is not known: ${sentence(error.message)}`];
    }
    this.update();
  }
}
