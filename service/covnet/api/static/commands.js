// Shell commands that get a newcomer from an empty service to a first reading, and from listening to a plan.

import { token } from "./api.js";

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
const address = () => new URL(".", location).href.replace(/\/$/, "");

function curl(method, name, route, body) {
  // The name may come from the address bar, and must not carry a command of its own into a shell.
  const network = /^\w[\w.-]*$/.test(name ?? "") ? name : "lab";
  return [
    `curl -X ${method} ${address()}/v1/networks/${network}${route}`,
    ...(token.get() ? ['-H "Authorization: Bearer $COVNET_TOKEN"'] : []),
    `-d ${quoted(JSON.stringify(body, null, 1).replace(/\n\s*/g, " "))}`,
  ].join(" \\\n  ");
}

const LISTENING = { policy: "listen", auto_add: true, period_seconds: 10 };

export const simulateCommand = () => `sensors-sim run building --forever --url ${address()}`;

export const createCommand = (name) => curl("PUT", name, "", LISTENING);

export function sendCommand(name, settings = LISTENING, round = 0) {
  const sensor = settings.sensors?.find(({ retired }) => !retired)?.id ?? "kitchen";
  const reading = { sensor, ...(settings.period_seconds ? {} : { round }), value: 21.5 };
  return curl("POST", name, "/observations", { readings: [reading] });
}

/** The service refuses a plan for a network whose readings all stand for `hold_seconds`. */
export const activateCommand = (name, { hold_seconds }) =>
  [`covnet update ${name} --policy active`, "--budget 25% --sampling together", ...(hold_seconds ? ["--unset hold-seconds"] : [])].join(" \\\n  ");
