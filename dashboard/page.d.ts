// Names that the page's JSDoc uses everywhere. `npm run types` writes api.d.ts from `kiloslot openapi`, so the page is
// checked against the types that the handlers really use.

type Api = import("./api.js").components["schemas"];
type Column<Row> = import("./web/parts/table.js").Column<Row>;

/** One tab of the page. */
interface View {
  title: string;
  /** Polled while it is shown. */
  feeds: { poll(): Promise<void> }[];
  /** Takes what the address holds after the `?`. */
  enter?(query: URLSearchParams): void;
  draw(status: Api["Status"]): import("./web/dom.js").Content;
}
