import { button, fill, h, note } from "./dom.js";
import { fixed } from "./format.js";

/** The API's columns as one object for each row. */
export function rowsOf(columns = {}) {
  const names = Object.keys(columns);
  return (columns[names[0]] ?? []).map((_, i) => Object.fromEntries(names.map((name) => [name, columns[name][i]])));
}

function compare(one, other, direction) {
  if (one == null || other == null) return (one == null) - (other == null);
  return direction * (typeof one === "string" ? one.localeCompare(other, "en", { numeric: true }) : one - other);
}

/**
 * A table whose rows keep their given order until a heading is pressed.
 * A column is {label, cell(row), order(row)?, style?, hint?}; the style "number" aligns it to the right.
 */
export class Table {
  constructor(label, columns, { page = 100, empty = "Nothing to show.", onRow } = {}) {
    Object.assign(this, { label, columns, page, empty, onRow, shown: page, rows: [], sorted: null, direction: 1 });
    this.element = h("div.table");
  }

  show(rows = this.rows) {
    this.rows = rows;
    if (!rows.length) return fill(this.element, note(this.empty));
    const order = this.sorted?.order;
    const listed = order ? rows.toSorted((a, b) => compare(order(a), order(b), this.direction)) : rows;
    const body = listed.slice(0, this.shown).map((row) => {
      const cells = this.columns.map((column) => h("td", { class: column.style }, column.cell(row)));
      return h("tr", this.onRow ? { class: "pressable", onclick: () => this.onRow(row) } : {}, cells);
    });
    const more = () => {
      this.shown += this.page;
      this.show();
    };
    const head = h(
      "tr",
      this.columns.map((column) => this.#heading(column)),
    );
    fill(
      this.element,
      h("table", { "aria-label": this.label }, h("thead", head), h("tbody", body)),
      rows.length > this.shown && note(`${fixed(this.shown)} of ${fixed(rows.length)} `, button("Show more", more)),
    );
  }

  /** Each press goes on: ascending, descending, and back to the given order. */
  #heading(column) {
    const active = this.sorted === column;
    const press = () => {
      this.sorted = active && this.direction < 0 ? null : column;
      this.direction = active ? -this.direction : 1;
      this.show();
    };
    const sort = active && (this.direction > 0 ? "ascending" : "descending");
    const attributes = { scope: "col", class: column.style, title: column.hint, "aria-sort": sort };
    return h("th", attributes, column.order ? button(column.label, press) : column.label);
  }
}

/** A column of one field, shown by `format(value, row)`. */
export function numbers(label, field, format, hint) {
  return { label, hint, style: "number", cell: (row) => format(row[field], row), order: (row) => row[field] };
}
