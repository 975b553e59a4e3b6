// Asking the server, and showing what goes wrong.

import { $ } from "./dom.js";

const token = new URLSearchParams(location.search).get("token");
// Work that has gone on for this many milliseconds gives way to a newer request. Shorter work is awaited, so that a
// slider shows pictures while it moves.
const PATIENCE = 600;
let working = 0;

export function showError(error) {
  $("#error").hidden = !error;
  $("#error span").textContent = error?.message ?? "";
}

/** Return the answer, with each array as {shape, data}. An error that it holds is thrown. */
export async function ask(name, request = {}) {
  const response = await fetch(`/api/${name}`, { method: "POST", headers: { "X-Token": token }, body: JSON.stringify(request) }).catch(() => {
    throw new Error("The server does not answer. Is tomogpu ui still running?");
  });
  if (response.headers.get("content-type").startsWith("text")) throw new Error(await response.text());
  const bytes = await response.arrayBuffer();
  const start = 4 + new DataView(bytes).getUint32(0, true);
  const answer = JSON.parse(new TextDecoder().decode(bytes.slice(4, start)), (key, value) =>
    value?.$array ? { shape: value.$array, data: new Float32Array(bytes, start + value.at, value.$array.reduce((a, b) => a * b)) } : value,
  );
  if (answer.error) throw Object.assign(new Error(answer.error), { messages: answer.messages });
  return answer;
}

/** Wrap something that the user sets off, so that the page shows that it is busy, and any error. */
export const action = (work) => async (...values) => {
  working += 1;
  $("#busy").textContent = "Working…";
  showError(null);
  try {
    await work(...values);
  } catch (error) {
    showError(error);
  } finally {
    if (!--working) $("#busy").textContent = "";
  }
};

/**
 * Return a function that runs `work`, but never queues more than the latest call.
 * `work` gets two tests: whether a newer call is waiting, and whether that has begun.
 */
export function latest(work) {
  let calls = 0, begun = 0, timer = null;
  const running = new Set();
  const begin = action(async () => {
    clearTimeout(timer);
    timer = null;
    const own = (begun = calls);
    running.add(own);
    try {
      await work(() => own !== calls, () => own !== begun);
    } catch (error) {
      if (own === calls) throw error;
    } finally {
      running.delete(own);
      if (own === begun && own !== calls) begin();
    }
  });
  return () => {
    calls += 1;
    if (!running.has(begun)) begin();
    else timer ??= setTimeout(begin, PATIENCE);
  };
}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
