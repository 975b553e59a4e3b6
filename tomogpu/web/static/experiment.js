// The Experiment page: several methods on a simulated scan, side by side as they iterate.

import { action, ask, pause } from "./api.js";
import { COLOURS, curves } from "./charts.js";
import { $, element, option, short, swatch } from "./dom.js";
import { pick } from "./picker.js";
import { arrange, newCamera, Shared, Viewer } from "./viewer.js";

const FIRST = ["fbp", "sirt", "sart", "tv", "dart", "segment"], IMAGE = "image:";
const form = $("#plan"), range = new Shared({ low: 0, high: 1 }), colour = (k) => COLOURS[k % COLOURS.length];
let tracks = [], viewers = [], started = 0;

/** A method of one pass is drawn as a level line. */
function series(value, across) {
  const lines = tracks.map((track) => track[value].map((y, k) => [across(track, k), y]));
  const end = Math.max(...lines.map((points) => points.at(-1)?.[0] ?? 0));
  return lines.map((points, k) => {
    const dashed = points.length === 1;
    return { points: dashed ? [points[0], [end, points[0][1]]] : points, dashed, colour: colour(k) };
  });
}
const charts = [
  curves("RMS error, by pass", () => series("rmse", (track, k) => k + 1)),
  curves("SSIM, by pass", () => series("ssim", (track, k) => k + 1)),
  curves("RMS error, by seconds", () => series("rmse", (track, k) => track.seconds[k])),
];

function showTrack(track, viewer) {
  const { rmse, ssim, seconds, state } = track, warning = track.error ?? track.said.find(([kind]) => kind === "warning")?.[1];
  const scores = rmse.length ? `Error ${short(rmse.at(-1), 2)} · SSIM ${ssim.at(-1).toFixed(2)} · ${short(seconds.at(-1), 2)} s` : "…";
  Object.assign(viewer.scores, { textContent: track.error ?? (warning ? `⚠ ${scores}` : scores), title: warning ?? "", className: warning ? "warning" : "" });
  viewer.title.textContent = track.name + (state === "running" && rmse.length ? `, pass ${rmse.length}` : state === "stopped" ? ", stopped" : "");
  viewer.node.dataset.state = state;
  if (track.image) viewer.show(track);
}

const start = action(async () => {
  const data = new FormData(form), object = data.get("phantom"), own = ++started;
  const plan = { beam: data.get("beam"), methods: data.getAll("method"), positive: data.has("positive") };
  for (const name of ["size", "views", "arc", "iterations", "photons"]) plan[name] = data.get(name) === "" ? null : Number(data.get(name));
  $("#page-experiment").classList.remove("filled");
  const answer = await ask("experiment/start", { ...plan, ...(object.startsWith(IMAGE) ? { image: object.slice(IMAGE.length) } : { phantom: object }) });
  for (const viewer of viewers) viewer.dispose();
  const camera = newCamera(), [views, columns] = answer.sinogram.shape;
  const add = (title, text, itsCamera = camera, itsRange = range) => {
    const viewer = Object.assign(new Viewer(title, itsCamera, itsRange, { cursor: false }), { scores: element("p", {}, text) });
    viewer.node.append(viewer.scores);
    return viewer;
  };
  const counts = new Shared({ low: 0, high: answer.sinogram.data.reduce((a, b) => Math.max(a, b)) });
  viewers = [add("The object", `${columns} × ${columns} pixels`), add("Its sinogram", `${views} views over ${plan.arc}°`, newCamera(), counts), ...plan.methods.map((name) => add(name, "…"))];
  viewers[0].show({ image: answer.truth });
  viewers[1].show({ image: answer.sinogram, voxel: [columns / views, 1] });
  viewers.slice(2).forEach((viewer, k) => viewer.title.before(swatch(colour(k))));
  $("#page-experiment").classList.add("filled");
  arrange($("#experiment-viewers"), viewers.map((viewer) => viewer.node));
  do {
    await pause(120);
    const status = await ask("experiment/status");
    if (own !== started) return;
    tracks = status.methods.slice(0, plan.methods.length);
    tracks.forEach((track, k) => showTrack(track, viewers[k + 2]));
    for (const chart of charts) chart.redraw();
  } while (tracks.some((track) => track.state === "running"));
});

form.onsubmit = (event) => {
  event.preventDefault();
  start();
};
$("#stop").onclick = action(() => ask("experiment/stop"));
$("#pick-image").onclick = action(async () => {
  const path = await pick("Choose a picture");
  if (path) form.elements.phantom.append(Object.assign(option(IMAGE + path, path), { selected: true }));
});
$("#experiment-charts").append(...charts.map((chart) => chart.node));

const choices = await ask("experiment/choices");
form.elements.phantom.append(...choices.phantoms.map((name) => Object.assign(option(name), { selected: name === "grains" })));
$("#methods").append(...choices.methods.map((value) =>
  element("label", {}, element("input", { type: "checkbox", name: "method", value, checked: FIRST.includes(value) }), value),
));
