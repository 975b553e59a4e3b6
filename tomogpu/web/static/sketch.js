// The beam from above: a tick for each view's direction, and the rays of the first.

import { COLOURS } from "./charts.js";
import { painter, stroke } from "./dom.js";

/** Returns a function that takes {directions, parallel}, or null. */
export function sketch(canvas) {
  let beam = null;
  const redraw = painter(canvas, (context, width, height) => {
    if (!beam) return;
    const radius = height / 2 - 4;
    const point = (turn, along, aside = 0) => [
      width / 2 + radius * (along * Math.cos(turn) - aside * Math.sin(turn)),
      height / 2 - radius * (along * Math.sin(turn) + aside * Math.cos(turn)),
    ];
    stroke(context, Array.from({ length: 65 }, (_, k) => point((k * Math.PI) / 32, 0.94)), "#303947");
    for (const turn of beam.directions) stroke(context, [point(turn, -0.88), point(turn, -1)], COLOURS[0]);
    context.fillStyle = "#9ba7b8";
    context.beginPath();
    context.arc(width / 2, height / 2, 0.24 * radius, 0, 2 * Math.PI);
    context.fill();
    const [first] = beam.directions, half = beam.parallel ? 0.32 : 0.48;
    for (let aside = -half; aside < half + 0.01; aside += half / 2) {
      stroke(context, [point(first, -0.82, beam.parallel ? aside : 0), point(first, 0.62, aside)], `${COLOURS[1]}90`);
    }
    stroke(context, [point(first, 0.64, -half - 0.05), point(first, 0.64, half + 0.05)], COLOURS[1], 3);
  });
  return (values) => {
    beam = values;
    redraw();
  };
}
