// Groups and their servers, then the proxies and the dashboards.

import { h } from "../dom.js";
import { bytes, count, duration, percent, rate, short, whole } from "../format.js";
import { addGroup, addServer, promote, removeGroup, removeServer, weigh } from "../parts/group-actions.js";
import { icon } from "../parts/icons.js";
import { endedMovesCard, movesCard } from "../parts/moves.js";
import { planDrain } from "../parts/plan.js";
import { sectionedTable, table, tableRows } from "../parts/table.js";
import { action, card, choice, empty, figure, groupName, input, known, mark, meter, muted } from "../parts/widgets.js";
import { summaryOf } from "../slots.js";

/** @typedef {Api["ServerStatus"] & {group: Api["GroupStatus"]}} Server */

/** With more groups than this, there are tools to find one. */
const FEW_GROUPS = 6;
/** @type {[string, string][]} */
const SCOPES = [
  ["all", "All"],
  ["faulty", "With a fault"],
];

let filter = "";
let scope = "all";

/** @type {Column<Server>[]} */
const SERVER_COLUMNS = [
  ["Server", (server) => h("code", {}, server.addr)],
  ["Role", (server) => (server.role === "primary" ? h("strong", {}, "Primary") : "Replica")],
  ["State", serverState],
  ["Zone", (server) => server.zone || muted("–")],
  ["Lag", (server) => (typeof server.lag_bytes === "number" ? bytes(server.lag_bytes) : muted("–")), "number"],
  ["Keys", (server) => figure(known(server, "keys"), short), "number"],
  ["Requests", (server) => figure(known(server, "requests_per_second"), rate), "number"],
  ["Memory", memory],
  ["Persistence", persistence],
  ["", serverActions, "number"],
];

/** @type {View} */
export const groups = {
  title: "Groups",
  feeds: [],
  draw: (status) => [
    groupsCard(status),
    movesCard(status.moves),
    endedMovesCard(status.ended_moves),
    h("div.columns.wider-first", {}, proxies(status), controlPlane(status)),
  ],
};

/** @param {Api["Status"]} status */
function groupsCard(status) {
  const areMany = status.groups.length > FEW_GROUPS;
  const shown = areMany ? status.groups.filter(matches) : status.groups;
  const props = { type: "search", placeholder: "Group, address or zone", "aria-label": "Filter groups" };
  const tools = [
    areMany && input(filter, (typed) => (filter = typed), props),
    areMany && choice("Show", SCOPES, scope, (chosen) => (scope = chosen)),
    action([icon("plus"), "Add a group…"], addGroup),
  ];
  const list = h("div", { class: areMany && "limited tall" }, sectionedTable(SERVER_COLUMNS, shown.map(section)));
  return card("Groups and servers", tools, shown.length > 0 ? list : empty("No group to show."));
}

/** @param {Api["GroupStatus"]} group */
function matches({ id, ready, servers }) {
  const wanted = filter.trim().toLowerCase();
  const isNamed = /^\d{1,3}$/.test(wanted)
    ? id === Number(wanted)
    : [`group ${id}`, ...servers.flatMap((it) => [it.addr, it.zone])].some((text) =>
        text.toLowerCase().includes(wanted),
      );
  return isNamed && (scope === "all" || !ready || servers.some((it) => !it.ready || it.persistence?.failing));
}

/** @param {Api["GroupStatus"]} group */
function section(group) {
  const { id, slot_count, weight, drain } = group;
  const title = [
    groupName(id),
    muted(slot_count > 0 ? `${count(slot_count, "slot")}: ${summaryOf(group.slots)}` : "No slots"),
    slot_count > 0 && !group.ready && mark("critical", "Not serving"),
    group.servers.length === 0 && mark("notice", "Waiting for a server"),
    drain && meter(drain.share_done, `Draining, ${Math.floor(drain.share_done * 100)}%`, id),
  ];
  const kind = "quiet";
  const actions = [
    action(`Weight ${weight}`, () => weigh(group), { kind, name: `Weight ${weight} of group ${id}` }),
    action("Add a server…", () => addServer(id), { kind, name: `Add a server to group ${id}` }),
    slot_count > 0
      ? action("Drain…", () => planDrain(id), {
          kind,
          name: `Drain group ${id}`,
          unless: !!drain && "It is being drained",
        })
      : action("Remove…", () => removeGroup(id), { kind, name: `Remove group ${id}` }),
  ];
  const line = h("div.row.apart", {}, h("div.row", {}, title), h("div.row.tight", {}, actions));
  const servers = group.servers.map((server) => ({ ...server, group }));
  return h(
    "tbody",
    { key: id },
    h("tr.section", {}, h("th", { scope: "rowgroup", colspan: SERVER_COLUMNS.length }, line)),
    tableRows(SERVER_COLUMNS, servers, (server) => server.id),
  );
}

/** @param {Server} server */
function serverState({ up, in_sync, ready, role, error, busy_script, stalled_ms }) {
  if (!up) return mark("critical", "Down", error);
  if (busy_script || stalled_ms) return mark("critical", "Busy", busy_script && `With ${busy_script.name}`);
  if (!in_sync) return mark("warning", "Not in sync");
  if (!ready) return mark("warning", "Loading");
  return mark("good", role === "primary" ? "Serving" : "In sync");
}

/** @param {Server} server */
function memory(server) {
  const { max_memory, resident_memory, evictions_per_second, hit_rate } = server;
  const hits = hit_rate === null ? "" : `, ${percent(hit_rate)} hits`;
  const eviction = !!evictions_per_second && h("div.muted", {}, `Evicts ${rate(evictions_per_second)}${hits}`);
  const resident = !!resident_memory && h("div.muted", {}, `${bytes(resident_memory)} resident`);
  return figure(known(server, "used_memory"), (used) =>
    max_memory > 0
      ? [meter(used / max_memory, [bytes(used), muted(` of ${bytes(max_memory)}`)]), resident, eviction]
      : [bytes(used), resident],
  );
}
/** @param {Server} server */
function persistence({ persistence }) {
  if (!persistence) return muted("–");
  if (persistence.failing) return mark("critical", "Failing");
  return (
    [persistence.append_only && "AOF", persistence.snapshots && "RDB"].filter(Boolean).join(" + ") || muted("None")
  );
}

/** @param {Server} server */
function serverActions(server) {
  const { role, group, addr, up } = server;
  const mayGo = role === "replica" || (group.slot_count === 0 && group.servers.length === 1);
  const promotion = { kind: "quiet", name: `Promote ${addr}`, unless: !up && "It does not answer" };
  return [
    role === "replica" && action("Promote…", () => promote(group.id, server), promotion),
    mayGo && action("Remove…", () => removeServer(group.id, server), { kind: "quiet", name: `Remove ${addr}` }),
  ];
}

/** @param {{started_unix_ms: number}} member */
const uptime = (member) => duration((Date.now() - member.started_unix_ms) / 1000);

/** @param {Api["Status"]} status */
function proxies(status) {
  /** @param {Api["ProxyStatus"]} proxy */
  const state = ({ error, behind }) =>
    error ? mark("warning", "Silent", error) : behind ? mark("warning", "Behind") : mark("good", "Serving");
  /** @type {Column<Api["ProxyStatus"]>[]} */
  const columns = [
    ["Proxy", (proxy) => h("code", {}, proxy.addr)],
    ["State", state],
    ["Clients", (proxy) => figure(known(proxy, "clients"), whole), "number"],
    ["Requests", (proxy) => figure(known(proxy, "requests_per_second"), rate), "number"],
    ["Topology", (proxy) => proxy.topology_version, "number"],
    ["Version", (proxy) => proxy.version],
    ["Up for", uptime, "number"],
  ];
  const list = status.proxies.length > 0 ? table(columns, status.proxies) : empty("No proxy is running.");
  return card("Proxies", muted(`The topology is at version ${status.topology_version}`), list);
}

/** @param {Api["Status"]} status */
function controlPlane({ dashboards, coordinator }) {
  /** @type {Column<Api["DashboardStatus"]>[]} */
  const columns = [
    ["Dashboard", (dashboard) => h("code", {}, dashboard.addr)],
    ["Role", (dashboard) => (dashboard.acting ? "Acting" : "Standing by")],
    ["Up for", uptime, "number"],
  ];
  return card(
    "Control plane",
    coordinator.error
      ? mark("warning", "The coordinator is down", coordinator.error)
      : coordinator.refusal
        ? mark("warning", "The coordinator takes no change", coordinator.refusal)
        : mark("good", "The coordinator answers"),
    table(columns, dashboards),
    h("p.note", {}, "Coordinator: ", h("code", {}, coordinator.url)),
  );
}
