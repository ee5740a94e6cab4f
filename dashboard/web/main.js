// Starts the page: picks the view that the address names, draws it, and keeps its feeds going.

import { h, render } from "./dom.js";
import { statusFeed } from "./feeds.js";
import { drawDialog } from "./parts/dialog.js";
import { drawWith, redraw, state } from "./state.js";
import { clients } from "./views/clients.js";
import { events } from "./views/events.js";
import { frame } from "./views/frame.js";
import { groups } from "./views/groups.js";
import { keys } from "./views/keys.js";
import { overview } from "./views/overview.js";
import { settings } from "./views/settings.js";
import { signIn } from "./views/sign-in.js";
import { slots } from "./views/slots.js";

const VIEWS = [overview, slots, groups, keys, clients, settings, events];
const app = /** @type {HTMLElement} */ (document.getElementById("app"));
let view = overview;

/** An address such as `#slots?select=0-9` names a view and what it should start with. */
function navigate() {
  const [name, query] = location.hash.slice(1).split("?");
  view = VIEWS.find((view) => view.title.toLowerCase() === name) ?? overview;
  view.enter?.(new URLSearchParams(query));
  scrollTo(0, 0);
  redraw();
  poll();
}

function poll() {
  if (document.hidden || state.needsPassword) return;
  for (const feed of [statusFeed, ...view.feeds]) void feed.poll();
}

drawWith(() => {
  document.title = [view.title, state.status?.cluster, "Kiloslot"].filter(Boolean).join(" · ");
  const content = state.status ? view.draw(state.status) : !state.lost && h("p.empty", {}, "Connecting…");
  render(app, state.needsPassword ? signIn(navigate) : frame(VIEWS, view, content));
  drawDialog();
});
addEventListener("hashchange", navigate);
setInterval(poll, 200);
navigate();
