// The Run page: the scans that are to be made, and how each run stands.

import { action, ask, pause, showError } from "./api.js";
import { $, button, element, showCommand, showFacts, showMessages } from "./dom.js";
import { pick } from "./picker.js";
import { labelOf, methods, outputFor, recipe } from "./settings.js";
import { openVolume } from "./volume.js";

const ACTIVE = ["waiting", "running", "stopping"], cards = [];
let watching = false, listed = null;

function addJob(scan) {
  const output = element("input", { value: outputFor(scan), spellcheck: false, className: "output" });
  const remove = Object.assign(button("✕", () => node.remove(), "quiet"), { ariaLabel: `Remove ${scan}` });
  const node = element("div", { className: "job" },
    element("div", { className: "row" }, element("span", { className: "path grow" }, scan), remove),
    element("label", { className: "field", title: "A .tif, .h5, .mrc, .zarr or .npy; or a folder for slices" }, "Output", output));
  $("#jobs").append(Object.assign(node, { job: () => ({ scan, output: output.value }) }));
  return node;
}

function duration(seconds) {
  return seconds > 5400 ? `${(seconds / 3600).toFixed(1)} h` : seconds > 100 ? `${Math.round(seconds / 60)} min` : `${Math.ceil(seconds)} s`;
}

function card(number) {
  let run;
  const order = (name) => action(async () => show(await ask(`run/${name}`, { run: number })));
  const view = action(async () => {
    await openVolume(run.output, run.confidence);
    location.hash = "volume";
  });
  const buttons = [["Cancel", order("cancel"), "waiting", "running"], ["Resume", order("resume"), "cancelled", "failed"], ["View", view, "done"]]
    .map(([text, onclick, ...states]) => Object.assign(button(text, onclick), { states }));
  const name = element("b", { className: "grow" }), state = element("span", { className: "state" }), command = element("pre");
  const bar = element("progress", { ariaLabel: "Progress" }), lines = element("ul", { className: "messages" });
  const node = element("article", { className: "run", tabIndex: -1 }, element("div", { className: "row" }, name, state, ...buttons), bar, command, lines);
  $("#runs").prepend(node);
  return (next) => {
    if (JSON.stringify(next) === JSON.stringify(run)) return;
    run = next;
    const running = run.state === "running", share = run.share === null ? "" : `, ${Math.round(100 * run.share)} %`;
    node.dataset.state = run.state;
    name.textContent = `${run.scan} → ${run.output}`;
    state.textContent = run.state + (run.state === "done" ? "" : share) + (running && run.left !== null ? `, about ${duration(run.left)} left` : "");
    if (command.textContent !== run.command) showCommand(command, run.command);
    if (running && run.share === null) bar.removeAttribute("value");
    else bar.value = run.state === "done" ? 1 : (run.share ?? 0);
    const focused = [node, ...buttons].includes(document.activeElement);
    for (const choice of buttons) choice.hidden = !choice.states.includes(run.state);
    if (focused) (buttons.find(({ hidden }) => !hidden) ?? node).focus();
    showMessages(lines, run.lines.map((line) => [line.match(/^(Warning|Error):/)?.[1].toLowerCase() ?? "note", line.replace(/^(Note|Warning): /, "")]));
  };
}

function show({ runs }) {
  runs.forEach((run, number) => (cards[number] ??= card(number))(run));
  $("#page-run").classList.toggle("filled", runs.length > 0);
  if (!watching && runs.some((run) => ACTIVE.includes(run.state))) watch();
}

async function watch() {
  watching = true;
  await pause(300);
  const answer = await ask("run/status").catch(showError);
  watching = false;
  if (answer) show(answer);
}

$("#add-job").onclick = action(async () => {
  const scan = await pick("Add a scan", { folders: true });
  if (scan) addJob(scan);
});
$("#start").onclick = action(async () => {
  const sure = $("#with-confidence").checked && !$("#confidence-choice").hidden;
  const jobs = [...$("#jobs").children].map((node) => node.job());
  if (!jobs.length) throw new Error("Add a scan first.");
  if (sure) for (const job of jobs) job.confidence = job.output.replace(/(\.\w+)?$/, "-confidence$1");
  show(await ask("run/start", { jobs, flags: recipe.flags, existing: $("#existing").value || null }));
});

function follow() {
  const flags = Object.entries(recipe.flags).map(([name, text]) => [labelOf(name), text]);
  showFacts($("#run-settings"), Object.fromEntries(flags));
  $("#confidence-choice").hidden = !methods[recipe.flags.method ?? "fbp"].includes("confidence");
  if (recipe.scan && listed?.job().scan !== recipe.scan) {
    listed?.remove();
    listed = addJob(recipe.scan);
  }
}
recipe.listen(follow);
follow();
ask("run/status").then(show, showError);
