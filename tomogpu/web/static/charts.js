// Curves, the histogram with its window, and the line profile.

import { button, clamp, element, painter, roundLength, short, stroke } from "./dom.js";

export const COLOURS = ["#5cc8ff", "#ffc857", "#6fdc9c", "#ff8fb3", "#b79cff", "#ff9a5c", "#c9d3e0", "#4fd6d0"];
const GRID = "#303947", DIM = "#9ba7b8";
const BINS = 160, SAMPLES = 60000;

function figure(title, paint, ...controls) {
  const canvas = element("canvas", { role: "img", ariaLabel: title });
  const node = element("figure", {}, element("figcaption", {}, element("b", { className: "grow" }, title), ...controls), canvas);
  return { node, canvas, redraw: painter(canvas, paint) };
}

function ticks(low, high, most) {
  const step = roundLength(((high - low) / most) * 2), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function span(values) {
  const finite = values.filter(Number.isFinite);
  const low = finite.reduce((a, b) => Math.min(a, b), Infinity), high = finite.reduce((a, b) => Math.max(a, b), -Infinity);
  return !finite.length ? [0, 1] : high > low ? [low, high] : [low, low + (Math.abs(low) || 1)];
}

/** A chart of what `series()` returns: {points: [[x, y]], colour, dashed}. */
export function curves(title, series) {
  return figure(title, (context, width, height) => {
    const all = series(), points = all.flatMap((line) => line.points);
    if (!points.length) return;
    const [xs, ys] = [0, 1].map((k) => span(points.map((point) => point[k])));
    const across = (x) => 48 + ((x - xs[0]) / (xs[1] - xs[0])) * (width - 64);
    const down = (y) => height - 22 - ((y - ys[0]) / (ys[1] - ys[0])) * (height - 30);
    Object.assign(context, { fillStyle: DIM, textAlign: "right", textBaseline: "middle", lineJoin: "round" });
    for (const y of ticks(...ys, Math.max(height / 32, 3))) {
      stroke(context, [[48, down(y)], [width - 16, down(y)]], GRID);
      context.fillText(short(y), 43, down(y));
    }
    context.textAlign = "center";
    for (const x of ticks(...xs, width / 90)) context.fillText(short(x), across(x), height - 10);
    for (const { points: line, colour, dashed } of all) {
      context.setLineDash(dashed ? [5, 4] : []);
      stroke(context, line.map(([x, y]) => [across(x), down(y)]), colour, 1.5);
    }
  });
}

/** The values along the line of the first viewer's camera, in each viewer that `viewers()` returns. */
export function profile(viewers) {
  return curves("Profile", () =>
    viewers().filter((viewer) => viewer.picture).map(({ camera: { cursor, anchor }, picture: { image } }, k, all) => {
      const ends = anchor ? [anchor, cursor] : [[cursor[0], 0], [cursor[0], 1]];
      const [from, to] = ends.map((place) => image.shape.map((n, axis) => clamp(Math.floor(place[axis] * n), 0, n - 1)));
      const steps = Math.round(Math.hypot(to[0] - from[0], to[1] - from[1])) || 1;
      const points = Array.from({ length: steps + 1 }, (_, step) => {
        const [y, x] = from.map((at, axis) => Math.round(at + ((to[axis] - at) * step) / steps));
        return [step, image.data[y * image.shape[1] + x]];
      });
      return { points, colour: k === all.length - 1 ? COLOURS[0] : "#76829399" };
    }),
  );
}

/** A histogram on which the `range` from black to white is set. That follows the image until the user sets it. */
export function histogram(range) {
  let sample = new Float32Array(), ends = [0, 1], follows = true;
  const quantile = (share) => sample[Math.round(share * (sample.length - 1))] ?? share;
  const choose = (values) => {
    follows = false;
    range.set(values);
  };
  const automatic = () => {
    const [low, high] = quantile(0.998) > quantile(0.002) ? [quantile(0.002), quantile(0.998)] : span([quantile(0), quantile(1)]);
    follows = true;
    range.set({ low, high });
  };
  const inputs = ["low", "high"].map((name) =>
    element("input", { type: "number", step: "any", name, ariaLabel: name === "low" ? "Black at" : "White at", onchange: ({ target }) => target.value && choose({ [name]: target.valueAsNumber }) }),
  );
  const share = (value) => (value - ends[0]) / (ends[1] - ends[0]);

  const chart = figure("Window", (context, width, height) => {
    const counts = new Float32Array(BINS), [low, high] = [range.low, range.high].map((value) => clamp(share(value) * width, 2, width - 2));
    for (const value of sample) counts[Math.floor(share(value) * BINS)] += 1;
    const tallest = Math.log1p(Math.max(...counts));
    context.fillStyle = "#5cc8ff18";
    context.fillRect(low, 0, high - low, height);
    context.fillStyle = DIM;
    counts.forEach((count, k) => context.fillRect((k / BINS) * width, height, width / BINS + 0.3, (-Math.log1p(count) / tallest) * (height - 8)));
    context.fillStyle = COLOURS[0];
    for (const x of [low, high]) {
      stroke(context, [[x, 0], [x, height]], COLOURS[0], 1.5);
      context.fillRect(x - 3, height / 2 - 9, 6, 18);
    }
  }, ...inputs, button("Auto", automatic));

  let held = null;
  const valueAt = (event) => ends[0] + (event.offsetX / chart.canvas.clientWidth) * (ends[1] - ends[0]);
  chart.canvas.style.cursor = "ew-resize";
  chart.canvas.onpointerdown = (event) => {
    chart.canvas.setPointerCapture(event.pointerId);
    held = Math.abs(valueAt(event) - range.low) < Math.abs(valueAt(event) - range.high) ? "low" : "high";
    chart.canvas.onpointermove(event);
  };
  chart.canvas.onpointermove = (event) => held && choose({ [held]: valueAt(event) });
  chart.canvas.onpointerup = () => (held = null);
  range.listen(() => {
    for (const input of inputs) input.value = short(range[input.name], 3).replace("–", "");
    chart.redraw();
  });

  /** Take a new image. If it is of `another` kind, the user's window does not suit it. */
  chart.take = ({ data }, another) => {
    const step = Math.floor(data.length / SAMPLES) | 1;
    sample = Float32Array.from({ length: Math.ceil(data.length / step) }, (_, k) => data[k * step]).filter(Number.isFinite).sort();
    const [low, high] = span([quantile(0.0001), quantile(0.9999)]);
    ends = [low - 0.04 * (high - low), high + 0.04 * (high - low)];
    if (follows || another) automatic();
    chart.redraw();
  };
  return chart;
}
