// The Volume page: three planes through one point, with labels and their confidence as overlays.

import { action, ask, latest } from "./api.js";
import { histogram, profile } from "./charts.js";
import { $, button, element, short, showFacts, slider, swatch } from "./dom.js";
import { pick } from "./picker.js";
import { DOUBT, labelColour } from "./shading.js";
import { arrange, newCamera, Shared, Viewer } from "./viewer.js";

// Each plane's title and its two axes. The first is a stored slice.
const PLANES = [["From above", 1, 2], ["From the front", 0, 2], ["From the side", 0, 1]];
const range = new Shared({ low: 0, high: 1 }), opacity = { labels: 0.5, confidence: 0.8 };
// `layers` has the volumes, under "image", "labels" and "confidence". Each holds its three planes so far.
let layers = {}, point = [0, 0, 0], active = 0, fresh = true;

const viewers = PLANES.map(([title, ...axes], k) => new Viewer(title, newCamera(), range, {
  onplace: (pixel) => {
    active = k;
    move(point.map((at, axis) => pixel[axes.indexOf(axis)] ?? at));
  },
}));
const sliders = ["z", "y", "x"].map((name, axis) => slider(name, (value) => move(point.with(axis, value))));
const bars = histogram(range), line = profile(() => [viewers[active]]);

function move(next) {
  const { shape } = layers.image;
  point = next;
  sliders.forEach((node, axis) => node.set(point[axis], shape[axis]));
  PLANES.forEach(([, ...axes], k) => viewers[k].camera.set({ cursor: axes.map((axis) => (point[axis] + 0.5) / shape[axis]) }));
  load();
}

function draw() {
  const { voxel, unit, quantity } = layers.image;
  PLANES.forEach(([title, ...axes], k) => {
    const planes = Object.fromEntries(Object.entries(layers).map(([name, layer]) => [name, layer.planes[k]]));
    if (!planes.image) return;
    const describe = (at) => [
      quantity !== "labels" && short(planes.image.data[at]),
      planes.labels && `label ${planes.labels.data[at]}`,
      planes.confidence && `${Math.round(100 * planes.confidence.data[at])} % sure`,
    ].filter(Boolean).join(", ");
    const read = k ? layers.image.read / layers.image.shape[0] : 1;
    viewers[k].title.textContent = title + (read < 1 ? `, ${Math.floor(100 * read)} % read` : "");
    viewers[k].show({ ...planes, opacity, describe, unit, voxel: axes.map((axis) => voxel[axis]) });
  });
  line.redraw();
}

function unscaled({ scale }, array) {
  if (scale) array.data.forEach((value, k) => (array.data[k] = scale.offset + scale.slope * value));
  return array;
}

/** Return the slices from coarse to fine, each with the number of slices that it stands for until they are read. */
function coarseToFine(count) {
  const order = [[0, count]];
  for (let step = 2 ** Math.floor(Math.log2(count)); step >= 1; step /= 2) {
    for (let z = step; z < count; z += 2 * step) order.push([z, step]);
  }
  return order;
}

/** Read more of the two upright planes, which take a line from every slice. */
async function readLines(layer, [, y, x], overtaken) {
  const [count, ...sides] = layer.shape, begun = layer.through === `${y} ${x}`, order = coarseToFine(count).slice(begun ? layer.read : 0);
  const answer = await ask("volume/lines", { path: layer.path, y, x, slices: order.map(([z]) => z) });
  if (overtaken()) return;
  [answer.rows, answer.columns].forEach((lines, k) => {
    const width = sides[1 - k], plane = (layer.planes[k + 1] ??= { shape: [count, width], data: new Float32Array(count * width) });
    unscaled(layer, lines);
    order.slice(0, lines.shape[0]).forEach(([first, more], j) => {
      for (let z = first; z < Math.min(first + more, count); z++) plane.data.set(lines.data.subarray(j * width, (j + 1) * width), z * width);
    });
  });
  Object.assign(layer, { through: `${y} ${x}`, read: count - order.length + answer.rows.shape[0] });
}

const load = latest(async (outdated, overtaken) => {
  const own = point, every = [...new Set(Object.values(layers))];
  for (const layer of every.filter(({ z }) => z !== own[0])) {
    const { image } = await ask("volume/slice", { path: layer.path, z: own[0] });
    if (overtaken() || !Object.values(layers).includes(layer)) return;
    [layer.planes[0], layer.z] = [unscaled(layer, image), own[0]];
    if (layer === layers.image && fresh) bars.take(image, true);
    if (layer === layers.image) fresh = false;
  }
  draw();
  const unfinished = () => every.filter(({ shape, through, read }) => shape[0] > 1 && (through !== `${own[1]} ${own[2]}` || read < shape[0]));
  do {
    for (const layer of unfinished()) await readLines(layer, own, overtaken);
    draw();
  } while (unfinished().length && !outdated());
});

const described = async (path) => ({ ...(await ask("volume/describe", { path })), path, planes: [], read: 0 });

async function overlay(name, path) {
  const layer = await described(path);
  if (layer.quantity !== name) throw new Error(`${path} holds ${layer.quantity}, not ${name}.`);
  if (String(layer.shape) !== String(layers.image.shape)) throw new Error(`${path} has ${layer.shape.join(" × ")} voxels, but the volume has ${layers.image.shape.join(" × ")}.`);
  layers[name] = layer;
}

function showOverlays() {
  $("#overlays").replaceChildren(...Object.keys(opacity).map((name) => {
    const choose = action(async () => {
      const path = layers[name] ? null : await pick(`Choose a volume of ${name}`);
      if (path) await overlay(name, path);
      else if (layers[name] !== layers.image) delete layers[name];
      showOverlays();
      $(`#overlay-${name}`).focus();
      load();
    });
    const strength = element("input", { type: "range", min: 0, max: 1, step: 0.05, value: opacity[name], title: `Opacity of the ${name}`, hidden: !layers[name] });
    strength.oninput = () => {
      opacity[name] = strength.valueAsNumber;
      draw();
    };
    const toggle = Object.assign(button(layers[name] ? `Remove ${name}` : `Add ${name}…`, choose), { id: `overlay-${name}`, disabled: layers[name] === layers.image });
    return element("div", { className: "slider" }, toggle, strength);
  }));
  const entry = (colour, text) => element("li", {}, swatch(`rgb(${colour})`), text), { labels, confidence } = layers;
  $("#legend").replaceChildren(
    ...(labels?.levels ?? []).map((level, label) => entry(labelColour(label), `Label ${label}: ${short(level)} per ${labels.unit}`)),
    ...(confidence ? [entry(DOUBT, "In doubt")] : []),
  );
}

export async function openVolume(path, confidence) {
  const image = await described(path);
  layers = image.quantity === "labels" ? { image, labels: image } : { image };
  if (confidence) await overlay("confidence", confidence);
  [active, fresh] = [0, true];
  for (const viewer of viewers) {
    viewer.show(null);
    viewer.camera.set(newCamera());
  }
  $("#volume-name").textContent = path;
  showFacts($("#volume-facts"), {
    Voxels: `${image.shape.join(" × ")}, ${image.dtype}`,
    Voxel: `${short(image.voxel[2])} ${image.unit}`,
    Values: image.quantity === "attenuation" ? `attenuation per ${image.unit}` : image.quantity,
    Method: image.method ?? "",
  });
  $("#volume-controls").hidden = false;
  $("#page-volume").classList.add("filled");
  arrange($("#volume-viewers"), viewers.slice(0, image.shape[0] > 1 ? 3 : 1).map((viewer) => viewer.node));
  showOverlays();
  move(image.shape.map((n) => n >> 1));
}

$("#open-volume").onclick = action(async () => {
  const path = await pick("Open a volume");
  if (path) await openVolume(path);
});
$("#volume-position").append(...sliders);
$("#volume-charts").append(bars.node, line.node);
for (const viewer of viewers) viewer.camera.listen(line.redraw);
