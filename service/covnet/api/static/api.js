// Requests to the service, and the token that they carry.

import { sentence } from "./format.js";
import { noteServiceTime } from "./time.js";

const PATIENCE_MS = 8000;
const COMPUTING_MS = 120_000;
const TOKEN_KEY = "covnet-token";

/** The service's refusal; `status` is 0 where it gave no answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
};

async function send(path, { headers = {}, patience = PATIENCE_MS, ...options }, read) {
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  try {
    // Relative, so that the page also works under a proxy's prefix.
    const response = await fetch(`v1/networks${path}`, {
      ...options,
      headers,
      cache: "no-store",
      signal: AbortSignal.timeout(patience),
    });
    noteServiceTime(response.headers.get("Date"));
    if (response.status < 400) return await read(response);
    const problem = await response.json().catch(() => ({}));
    throw new ApiError(response.status, sentence(problem.detail ?? `the service answered ${response.status}`));
  } catch (error) {
    throw error instanceof ApiError ? error : new ApiError(0, "The service does not answer.");
  }
}

const json = (response) => response.json();

export async function listNetworks() {
  const { networks } = await send("", {}, json);
  return networks.map((network) => network.name);
}

export const sensorQuery = (ids) => String(new URLSearchParams(ids.map((id) => ["sensor", id])));

/** The routes of one network. */
export function networkApi(name) {
  const base = `/${encodeURIComponent(name)}`;
  return {
    get: (route) => send(base + route, {}, json),

    /** For the routes that may take long on a large network. */
    compute: (route) => send(base + route, { patience: COMPUTING_MS }, json),

    patch: (changes) =>
      send(
        base,
        { method: "PATCH", headers: { "Content-Type": "application/json" }, body: JSON.stringify(changes) },
        json,
      ),

    /** Resolves to null while `etag` is still current. */
    download: (route, etag) =>
      send(base + route, { headers: etag ? { "If-None-Match": etag } : {}, patience: COMPUTING_MS }, async (response) =>
        response.status === 304 ? null : { headers: response.headers, bytes: await response.arrayBuffer() },
      ),
  };
}
