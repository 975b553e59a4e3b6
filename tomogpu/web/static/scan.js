// The Scan page: one slice that follows the settings, a sweep of one of them, and the scan's own frames.

import { action, ask, latest } from "./api.js";
import { histogram, profile } from "./charts.js";
import { $, button, element, option, short, showCommand, showFacts, showMessages, slider } from "./dom.js";
import { pick } from "./picker.js";
import { applies, fields, labelOf, outputFor, recipe, setFlag, showCentre } from "./settings.js";
import { sketch } from "./sketch.js";
import { arrange, newCamera, Shared, Viewer } from "./viewer.js";

const HOW_TO_READ = /--dataset|--layout/;
const panel = String(Math.random()), range = new Shared({ low: 0, high: 1 }), camera = newCamera();
const [before, after] = ["Before", "After"].map((title) => new Viewer(title, camera, range));
const frames = { view: new Viewer("Projection, as stored", newCamera(), range), row: new Viewer("Sinogram, as stored", newCamera(), range) };
const shown = () => (mode in frames ? [frames[mode]] : mode === "sweep" ? tiles : [before, after]);
const bars = histogram(range), line = profile(shown), drawSketch = sketch($("#sketch")), sweep = $("#sweep");
// `kept` has the flags of the slice before, and `drawn` says what each picture was made from.
let mode = "slice", tiles = [], kept = null, drawn = {}, at = {}, scan = null, last = null, kind = null;

const positions = Object.fromEntries(Object.entries({ z: "Slice", view: "View", row: "Row" }).map(([name, label]) => [name, slider(label, (value) => {
  at[name] = value;
  refresh();
})]));
const request = (flags = recipe.flags) => ({ scan: recipe.scan, flags, panel });

function take(image, itsKind) {
  bars.take(image, itsKind !== kind);
  kind = itsKind;
  line.redraw();
}

function showAbout(answer) {
  showFacts($("#facts"), { ...scan.facts, ...answer.facts, Geometry: answer.facts.Geometry.replaceAll("_", " ") });
  showMessages($("#messages"), answer.messages);
  drawSketch(answer);
}

async function showSlice(overtaken) {
  const { flags, scan: path } = recipe, answer = await ask("scan/slice", { ...request(flags), z: at.z });
  if (answer.stale || overtaken() || path !== recipe.scan) return;
  last = answer;
  after.show(answer);
  after.node.dataset.flags = JSON.stringify(flags);
  take(answer.image, `slice in ${answer.unit}`);
  positions.z.set(at.z ?? answer.z, answer.slices);
  showCentre(answer.center);
  showAbout(answer);
  if (!kept) keep(flags);
}

function keep(flags) {
  [kept, drawn.before] = [flags, last.z];
  before.show(last);
  line.redraw();
}

async function showBefore() {
  if (!last || drawn.before === last.z) return;
  before.node.classList.add("outdated");
  const answer = await ask("scan/slice", { ...request(kept), z: last.z });
  if (answer.stale) return;
  drawn.before = last.z;
  before.show(answer);
  line.redraw();
}

async function showFrame(name, overtaken) {
  const count = scan.shape[name === "view" ? 0 : 1];
  at[name] ??= name === "view" ? 0 : count >> 1;
  const answer = await ask("scan/frames", { ...request(), [name]: at[name] });
  if (answer.stale || overtaken()) return;
  positions[name].set(at[name], count);
  frames[name].show(answer);
  take(answer.image, "counts");
}

async function showSweep(outdated) {
  for (const tile of tiles) {
    const wanted = { ...request({ ...recipe.flags, [tile.setting]: tile.value }), z: at.z };
    if (outdated() || tile.made === JSON.stringify(wanted)) continue;
    tile.node.classList.add("outdated");
    const answer = await ask("scan/slice", wanted);
    if (answer.stale) return;
    tile.made = JSON.stringify(wanted);
    tile.show(answer);
    if (tile === tiles[0] || tile === tiles[tiles.length >> 1]) {
      take(answer.image, `slice in ${answer.unit}`);
      showAbout(answer);
    }
    line.redraw();
  }
}

const refresh = latest(async (outdated, overtaken) => {
  if (!recipe.scan) return;
  try {
    const reading = JSON.stringify(fields.filter((field) => field.group === "Reading" || field.name === "axis").map(({ name }) => recipe.flags[name]));
    if (mode !== "slice" || !last || reading !== drawn.reading) {
      const answer = await ask("scan/describe", request());
      if (answer.stale) return;
      [scan, drawn.reading] = [answer, reading];
    }
    if (mode in frames) await showFrame(mode, overtaken);
    else if (mode === "sweep") await showSweep(outdated);
    else await showSlice(overtaken);
    if (mode === "slice" && !outdated()) await showBefore();
  } catch (error) {
    if (!outdated()) {
      (mode === "slice" ? after : frames[mode])?.node.classList.add("outdated");
      showMessages($("#messages"), [["error", error.message], ...(error.messages ?? [])]);
      for (const node of Object.values(code)) node.textContent = "";
      if (error.message.includes("geometry")) $("#group-geometry").open = true;
      if (HOW_TO_READ.test(error.message)) $("#group-reading").open = true;
    }
    throw error;
  }
  if (!outdated()) await showCode();
});

function setMode(next) {
  mode = next;
  for (const choice of $("#modes").children) choice.ariaPressed = choice.value === mode;
  [sweep.hidden, $("#keep").hidden] = [mode !== "sweep", mode !== "slice"];
  $("#position").replaceChildren(positions[mode] ?? positions.z);
  if (mode === "sweep" && !tiles.length) suggestSweep();
  arrange($("#scan-viewers"), shown().map((viewer) => viewer.node));
  refresh();
}

/** Fill in a range about the setting's present value. */
function suggestSweep() {
  const { setting, from, to } = sweep.elements, name = setting.value, value = Number(recipe.flags[name] ?? (name === "center" ? last?.center : NaN));
  const usual = { roll: [-1, 1], phase: [10, 1000], strength: [0.001, 10], cutoff: [0.25, 1], iterations: [5, 100] }[name] ?? ["", ""];
  const ends = name === "center" ? [-4, 4].map((by) => Math.round(2 * value) / 2 + by) : name === "roll" ? [value - 0.5, value + 0.5] : [value / 2, value * (name === "cutoff" ? 1 : 2)];
  [from.value, to.value] = Number.isFinite(value) ? ends : usual;
}

sweep.elements.setting.onchange = suggestSweep;
sweep.onsubmit = (event) => {
  event.preventDefault();
  const [from, to, steps] = ["from", "to", "steps"].map((name) => sweep.elements[name].valueAsNumber), setting = sweep.elements.setting.value;
  const whole = fields.find((field) => field.name === setting).whole, byFactors = from > 0 && to >= 20 * from && setting !== "center";
  for (const tile of tiles) tile.dispose();
  tiles = Array.from({ length: steps }, (_, k) => {
    const share = k / (steps - 1), exact = byFactors ? +short(from * (to / from) ** share, 3) : from + (to - from) * share;
    const value = whole ? String(Math.round(exact)) : short(exact, 6);
    const onpick = () => {
      setMode("slice");
      setFlag(setting, value);
      after.canvas.focus();
    };
    return Object.assign(new Viewer(`${labelOf(setting)} ${value}`, camera, range, { onpick, cursor: false }), { setting, value });
  });
  setMode("sweep");
};

const code = { command: element("pre", { id: "command" }), python: element("pre", { id: "python", hidden: true }) };
const languages = Object.entries({ command: "Shell", python: "Python" }).map(([name, label]) =>
  Object.assign(button(label, ({ target }) => {
    for (const other in code) code[other].hidden = other !== name;
    for (const other of languages) other.ariaPressed = other === target;
  }), { ariaPressed: name === "command" }),
);
const copy = button("Copy", action(() => navigator.clipboard.writeText($("#code pre:not([hidden])").textContent)), "quiet");
$("#code").append(element("div", { className: "row" }, element("div", { className: "segments grow" }, ...languages), copy), ...Object.values(code));

async function showCode() {
  const answer = await ask("scan/command", { ...request(), output: outputFor(recipe.scan) });
  showCommand(code.command, answer.command);
  code.python.textContent = answer.python;
}

$("#open-scan").onclick = action(async () => {
  const path = await pick("Open a scan: a file, or a scanner's folder", { folders: true });
  if (!path) return;
  // A file that only needs a setting is opened too, so that the setting can be given.
  const answer = await ask("scan/describe", { scan: path, flags: {}, panel }).catch((error) => {
    if (!HOW_TO_READ.test(error.message)) throw error;
    return { facts: {} };
  });
  if (answer.stale) return;
  for (const viewer of [before, after, ...Object.values(frames)]) viewer.show(null);
  for (const node of Object.values(positions)) node.set(0, 1);
  for (const node of Object.values(code)) node.textContent = "";
  [scan, tiles, kept, drawn, at, last, kind] = [answer, [], null, {}, {}, null, null];
  camera.set(newCamera());
  showFacts($("#facts"), scan.facts);
  showCentre(null);
  drawSketch(null);
  $("#scan-name").textContent = path;
  $("#page-scan").classList.add("filled");
  take({ data: new Float32Array() }, null);
  const first = answer.parallel ? { method: "dfi" } : {};
  recipe.set({ scan: path, flags: first, first });
  setMode("slice");
});
$("#keep").onclick = () => last && keep(JSON.parse(after.node.dataset.flags));
$("#modes").onclick = ({ target }) => target.value && setMode(target.value);
$("#scan-charts").append(bars.node, line.node);
for (const shared of [camera, frames.view.camera, frames.row.camera]) shared.listen(line.redraw);
recipe.listen(() => {
  const { setting } = sweep.elements, chosen = setting.value || "center", numbers = fields.filter((field) => field.number && applies(field) && !(scan?.parallel && /^(source|pitch|center_row)/.test(field.name)));
  setting.replaceChildren(...numbers.map(({ name }) => option(name, labelOf(name))));
  setting.value = numbers.some(({ name }) => name === chosen) ? chosen : "center";
  refresh();
});
