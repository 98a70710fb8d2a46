// Decides, once a second, which screen belongs on the page.

import { ApiError, listNetworks, networkApi, token } from "./api.js";
import { createCommand, sendCommand, simulateCommand } from "./commands.js";
import { setOptions, setText } from "./dom.js";
import { moment } from "./time.js";
import { openView } from "./view.js";

const POLL_MS = 1000;
const REFUSED = "That token was refused. A read-only token also needs the name of its network.";
const IDS = ["networks", "lost", "ask-token", "empty", "view"];
const [picker, lost, askToken, empty, panels] = IDS.map((id) => document.getElementById(id));

let view = null;
let lastAnswer = null;
let mayList = true;
let wake = () => {};

const chosen = () => new URLSearchParams(location.search).get("network");

function choose(name) {
  history.pushState(null, "", `?${new URLSearchParams({ network: name })}`);
  wake();
}

function closeView() {
  view?.close();
  view = null;
}

function show(screen) {
  if (screen !== panels) closeView();
  const appearing = screen.hidden;
  for (const other of [askToken, empty, panels]) other.hidden = other !== screen;
  picker.hidden = screen === askToken || !picker.length;
  if (appearing && screen === askToken) askToken.elements.token.focus();
  document.title = screen === panels ? `${chosen()} · covnet` : "covnet";
}

function showEmpty(name) {
  setText(empty.querySelector("h2"), name ? `There is no network named “${name}”` : "No network yet");
  setText(empty.querySelector("#simulate-command"), simulateCommand());
  setText(empty.querySelector("#create-command"), `${createCommand(name)}\n${sendCommand(name)}`);
  show(empty);
}

function showState(state) {
  const shown = lost.hidden ? state : "Reconnecting";
  document.body.className = { Live: "live", Reconnecting: "lost" }[shown] ?? "";
  setText(document.getElementById("connection"), shown);
}

function showConnection(problem) {
  lost.hidden = !problem;
  if (!problem) lastAnswer = new Date();
  else setText(lost, problem + (lastAnswer ? ` This page is as of ${moment(lastAnswer)}.` : ""));
  if (problem || !view) showState("Connected");
}

async function networkNames() {
  try {
    return mayList ? await listNetworks() : [];
  } catch (error) {
    // A network's own token cannot list the others, but may still open the chosen one.
    if (error.status !== 401 || !chosen()) throw error;
    mayList = false;
    return [];
  }
}

/** False for another network, and for one that was deleted and made anew between two polls. */
function continues(before, now) {
  const kept = before.settings.sensors.every((sensor, i) => sensor.id === now.settings.sensors[i]?.id);
  const same = before.name === now.name && before.settings.seed === now.settings.seed;
  return same && before.plan_version <= now.plan_version && kept;
}

async function refresh() {
  const names = await networkNames();
  if (!chosen() && names.length) history.replaceState(null, "", `?network=${names[0]}`);
  const name = chosen();
  setOptions(picker, name && !names.includes(name) ? [name, ...names] : names);
  if (!name) return showEmpty(null);
  if (picker.value !== name) picker.value = name;
  if (mayList && !names.includes(name)) return showEmpty(name);

  const api = networkApi(name);
  const network = await api.get("?wait=0");
  if (name !== chosen()) return;
  if (view && !continues(view.network, network)) closeView();
  show(panels);
  view ??= openView(panels, api, () => wake(), showState);
  view.network = network;
  showConnection(null);
  view.update(network);
}

async function poll() {
  try {
    await refresh();
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.status === 401 || (error.status === 403 && token.get())) {
      const refusal = error.status === 401 ? REFUSED : error.message;
      setText(askToken.querySelector(".problem"), token.get() ? refusal : "");
      show(askToken);
    } else if (error.status === 404) showEmpty(chosen());
    else return showConnection(error.status ? error.message : "The service does not answer; trying again.");
  }
  showConnection(null);
}

picker.addEventListener("change", () => choose(picker.value));
askToken.addEventListener("submit", (event) => {
  event.preventDefault();
  const [secret, name] = askToken.elements;
  token.set(secret.value.trim());
  secret.value = "";
  mayList = true;
  if (name.value.trim()) choose(name.value.trim());
  wake();
});
addEventListener("popstate", () => wake());
document.addEventListener("visibilitychange", () => wake());
// Plots take their colours when they are drawn.
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  closeView();
  wake();
});

async function run() {
  for (;;) {
    const rested = new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, POLL_MS);
    });
    if (!document.hidden) await poll().catch(reportError);
    await rested;
  }
}

run();
