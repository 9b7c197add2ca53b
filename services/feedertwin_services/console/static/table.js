import { button, fill, h, note } from "./dom.js";
import { fixed } from "./format.js";

const SPARE = 20; // rows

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
 * It grows by a `page` at a time; or with `windowed` it scrolls through all its rows, and makes only those near the
 * part in sight, which needs rows of one height.
 * A column is {label, cell(row), order(row)?, style?, hint?}; the style "number" aligns it to the right.
 */
export class Table {
  #rowHeight = 30;

  constructor(label, columns, { page = 100, windowed = false, empty = "Nothing to show.", onRow } = {}) {
    Object.assign(this, {
      label,
      columns,
      page,
      windowed,
      empty,
      onRow,
      shown: page,
      rows: [],
      sorted: null,
      direction: 1,
    });
    this.element = h("div.table");
    if (windowed) this.element.onscroll = () => this.#span()[0] !== this.first && this.show();
  }

  /** The first row to make, and one past the last. */
  #span() {
    if (!this.windowed) return [0, this.shown];
    const top = Math.min(this.element.scrollTop / this.#rowHeight, this.rows.length);
    const first = SPARE * Math.max(Math.floor(top / SPARE) - 1, 0);
    return [first, first + 3 * SPARE + Math.ceil(screen.height / this.#rowHeight)];
  }

  show(rows = this.rows) {
    this.rows = rows;
    if (!rows.length) return fill(this.element, note(this.empty));
    const order = this.sorted?.order;
    const listed = order ? rows.toSorted((a, b) => compare(order(a), order(b), this.direction)) : rows;
    const [first, end] = this.#span();
    const gap = (n) =>
      this.windowed &&
      h("tbody", { "aria-hidden": "true", css: `display: block; height: ${Math.max(n, 0) * this.#rowHeight}px` });
    this.first = first;
    const body = listed.slice(first, end).map((row) => {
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
      h(
        "table",
        { "aria-label": this.label, "aria-rowcount": rows.length + 1 },
        h("thead", head),
        gap(first),
        h("tbody", body),
        gap(rows.length - end),
      ),
      !this.windowed &&
        rows.length > this.shown &&
        note(`${fixed(this.shown)} of ${fixed(rows.length)} `, button("Show more", more)),
    );
    if (this.windowed)
      this.#rowHeight = this.element.querySelector("tbody tr")?.getBoundingClientRect().height || this.#rowHeight;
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
