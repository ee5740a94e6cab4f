// The questions asked before a group or a server is changed.

import { Inquiry, call } from "../api.js";
import { h } from "../dom.js";
import { capitalized } from "../format.js";
import { state } from "../state.js";
import { ask } from "./dialog.js";
import { checkbox, empty, failure, input } from "./widgets.js";

/** @param {string} text */
const say = (text) => h("p", {}, text);

/** @param {number} group */
function howToJoin(group) {
  const { coordinator, cluster } = /** @type {Api["Status"]} */ (state.status);
  return h("pre", {}, `kiloslot server --coordinator ${coordinator.url} --cluster ${cluster} --group ${group}`);
}

export function addGroup() {
  const id = Math.max(0, ...(state.status?.groups ?? []).map((group) => group.id)) + 1;
  const servers = state.status?.starts_servers
    ? [say("Its servers are started on this machine.")]
    : [say("Its servers join it by themselves. Start each with:"), howToJoin(id)];
  ask({
    title: `Add group ${id}`,
    body: () => [say("A new group owns no slots until you rebalance or move some to it."), ...servers],
    verb: "Add the group",
    act: () => call("POST", "/groups", { body: { id } }),
  });
}

/** @param {Api["GroupStatus"]} group */
export function weigh({ id, weight }) {
  let typed = String(weight);
  const props = { type: "number", min: 0, max: 1_000_000, required: true };
  ask({
    title: `The weight of group ${id}`,
    body: () => [
      say("The next rebalance gives each group a share in proportion to its weight. With 0 it gets nothing."),
      h(
        "label.field",
        {},
        "Weight",
        input(typed, (text) => (typed = text), props),
      ),
    ],
    verb: "Set the weight",
    act: () => call("PATCH", `/groups/${id}`, { body: { weight: Number(typed) } }),
  });
}

/** @param {number} group */
export function removeGroup(group) {
  const fate = state.status?.starts_servers ? "Its servers are stopped." : "Stop its servers afterwards.";
  ask({
    title: `Remove group ${group}?`,
    body: () => say(`It owns no slots, so no data is lost. ${fate}`),
    verb: "Remove the group",
    destructive: true,
    act: () => call("DELETE", `/groups/${group}`),
  });
}

/** @param {number} group */
export function addServer(group) {
  const title = `Add a server to group ${group}`;
  const role = "It copies the primary's data, and can take over once it is in sync.";
  if (state.status?.starts_servers) {
    const body = () => say(`A replica is started on this machine. ${role}`);
    ask({ title, body, verb: "Start the server", act: () => call("POST", `/groups/${group}/servers`, { body: {} }) });
  } else {
    const body = () => [say(`Run this on its machine, in a folder of its own. ${role}`), howToJoin(group)];
    ask({ title, body, verb: "Done", act: async () => {} });
  }
}

/**
 * @param {number} group
 * @param {Api["ServerStatus"]} server
 */
export function removeServer(group, { id, addr }) {
  ask({
    title: `Remove ${addr} from group ${group}?`,
    body: () => say("The group will have one copy fewer of its data."),
    verb: "Remove the server",
    destructive: true,
    act: () => call("DELETE", `/groups/${group}/servers/${id}`),
  });
}

/**
 * @param {number} group
 * @param {Api["ServerStatus"]} server
 */
export function promote(group, { id, addr }) {
  const path = `/groups/${group}/promote`;
  /** @type {Inquiry<Api["Promoted"]>} */
  const preview = new Inquiry();
  let force = false;
  const foresee = () => {
    force = false;
    void preview.follow(call("POST", path, { body: { server: id, dry_run: true } }));
  };
  /** @param {Api["Promoted"]} promoted */
  const consequence = ({ loss }) =>
    loss
      ? [h("p.loss", {}, `${capitalized(loss)}.`), checkbox("Accept this loss", force, (checked) => (force = checked))]
      : say("It holds every acknowledged write, so none is lost. Requests wait for a moment.");
  foresee();
  ask({
    title: `Make ${addr} the primary of group ${group}?`,
    body: () => (preview.answer ? consequence(preview.answer) : failure(preview.error) || empty("Checking…")),
    verb: "Promote",
    destructive: true,
    unless: () =>
      (!preview.answer && "It is not known what would be lost") ||
      (!!preview.answer?.loss && !force && "Accept the loss first"),
    act: () =>
      call("POST", path, { body: { server: id, force, accepted_loss: preview.answer?.loss } }).catch((error) => {
        foresee();
        throw error;
      }),
  });
}
