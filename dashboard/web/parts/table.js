// Tables, described column by column.

import { h } from "../dom.js";

/**
 * A heading, a row's cell, and the class of both.
 * @template Row
 * @typedef {[heading: string, cell: (row: Row) => import("../dom.js").Content, kind?: string]} Column
 */

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 */
export function table(columns, rows) {
  return sectionedTable(columns, [h("tbody", {}, tableRows(columns, rows))]);
}

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {import("../dom.js").Tag[]} bodies
 */
export function sectionedTable(columns, bodies) {
  const headings = columns.map(([heading, , kind]) =>
    h(heading ? "th" : "td", { scope: heading ? "col" : null, class: kind }, heading),
  );
  return h("div.scrolls", {}, h("table", {}, h("thead", {}, h("tr", {}, headings)), bodies));
}

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {(row: Row) => string} [keyOf] for rows with buttons, whose focus must not pass to another row's
 */
export function tableRows(columns, rows, keyOf) {
  return rows.map((row) => {
    const cells = columns.map(([heading, cell, kind]) => h("td", { class: kind, "data-heading": heading }, cell(row)));
    return h("tr", { key: keyOf?.(row) }, cells);
  });
}
