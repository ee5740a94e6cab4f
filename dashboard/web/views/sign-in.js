// Asks for the password, where the dashboard has one.

import { call, reasonOf, usePassword } from "../api.js";
import { h } from "../dom.js";
import { statusFeed } from "../feeds.js";
import { failure, form, input } from "../parts/widgets.js";
import { redraw, state } from "../state.js";

let password = "";
let error = "";

/** @param {() => void} signedIn */
export function signIn(signedIn) {
  const props = {
    type: "password",
    autocomplete: "current-password",
    autofocus: true,
    required: true,
    pattern: "[ -~]+",
  };
  return form(
    "form.card.stack.sign-in",
    () => submit(signedIn),
    h("h1.brand", {}, h("img", { src: "icon.svg", alt: "" }), "Kiloslot"),
    h(
      "label.field",
      {},
      "Password",
      input(password, (typed) => (password = typed), props),
    ),
    failure(error),
    h("button.primary", {}, "Sign in"),
  );
}

/** @param {() => void} signedIn */
async function submit(signedIn) {
  usePassword(password.trim());
  try {
    Object.assign(state, { session: await call("GET", "/session"), needsPassword: false, lost: "" });
    [password, error] = ["", ""];
    signedIn();
    await statusFeed.refresh();
  } catch (refusal) {
    usePassword(null);
    error = reasonOf(refusal);
  }
  redraw();
}

/** Reloading also forgets all that the page was shown. */
export function signOut() {
  usePassword(null);
  location.reload();
}
