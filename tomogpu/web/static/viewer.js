// One image that can be zoomed and moved, with a cursor, a scale bar and overlays.

import { clamp, element, painter, roundLength, short, stroke } from "./dom.js";
import { shade } from "./shading.js";

const CURSOR = "#5cc8ffb0", BAR = "#ffc857";
// An image is stretched if it is flatter than this.
const FLATTEST = 1 / 6;
const ARROWS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };

/** State that several viewers and charts share. */
export class Shared {
  #listeners = new Set();

  constructor(values) {
    Object.assign(this, values);
  }

  set(values) {
    Object.assign(this, values);
    for (const listener of [...this.#listeners]) listener();
  }

  /** Returns a function that ends the listening. */
  listen(listener) {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}

const WHOLE = { zoom: 1, middle: [0.5, 0.5] };
/** Places are [row, column], as shares of the image. A profile runs from `anchor`, or else along the cursor's row. */
export const newCamera = () => new Shared({ ...WHOLE, cursor: [0.5, 0.5], anchor: null });

/** Arrange figures in as many columns as make square images largest. */
export function arrange(grid, figures) {
  grid.replaceChildren(...figures);
  grid.fit ??= () => {
    const count = grid.children.length;
    const side = (columns) => Math.min(grid.clientWidth / columns, grid.clientHeight / Math.ceil(count / columns) - 30);
    const choices = Array.from({ length: count }, (_, k) => k + 1);
    grid.style.setProperty("--columns", choices.reduce((best, n) => (side(n) > side(best) ? n : best), 1));
  };
  (grid.observer ??= new ResizeObserver(grid.fit)).observe(grid);
  grid.fit();
}

export class Viewer {
  /** `onpick` makes the whole image a button. `onplace` hears where the user puts the cursor, in pixels. */
  constructor(title, camera, range, { onpick, onplace, cursor = true } = {}) {
    Object.assign(this, { camera, range, onpick, onplace, cursor, picture: null });
    this.title = element("b", {}, title);
    this.readout = element("output", { ariaLive: "off" });
    this.canvas = element("canvas", { tabIndex: 0, role: onpick ? "button" : "img", ariaLabel: title });
    this.node = element("figure", { className: `viewer${onpick ? " choice" : ""}` }, element("figcaption", {}, this.title, this.readout), this.canvas);
    this.redraw = painter(this.canvas, (...values) => this.#paint(...values));
    this.endings = [camera.listen(this.redraw), range.listen(this.redraw)];
    this.#listen();
  }

  /** `picture` has an `image`, and perhaps its `voxel` sides, their `unit`, and what `shade` takes. */
  show(picture) {
    this.picture = picture;
    if (!picture) this.readout.value = "";
    this.node.classList.remove("outdated");
    this.redraw();
  }

  dispose() {
    for (const end of this.endings) end();
  }

  /** Return the image's corner and size on the canvas, as [down, across]. */
  #placement() {
    const { image, voxel = [1, 1] } = this.picture, room = [this.canvas.clientHeight, this.canvas.clientWidth];
    const sides = image.shape.map((n, k) => n * voxel[k]), shown = sides.map((side, k) => Math.max(side, FLATTEST * sides[1 - k]));
    const size = shown.map((side) => side * Math.min(room[0] / shown[0], room[1] / shown[1]) * this.camera.zoom);
    return { size, corner: size.map((n, k) => room[k] / 2 - n * this.camera.middle[k]), width: sides[1] };
  }

  #placeOf(event) {
    const { size, corner } = this.#placement();
    return [event.offsetY, event.offsetX].map((at, k) => (at - corner[k]) / size[k]);
  }

  #pixel(place) {
    return this.picture.image.shape.map((n, k) => clamp(Math.floor(place[k] * n), 0, n - 1));
  }

  #read(place) {
    const [y, x] = this.#pixel(place), { image, describe } = this.picture, at = y * image.shape[1] + x;
    this.readout.value = `${y}, ${x}: ${describe?.(at) ?? short(image.data[at])}`;
  }

  #paint(context, width, height) {
    if (!this.picture) return;
    const { size, corner, width: length } = this.#placement(), { cursor, anchor } = this.camera;
    const scaled = (values) => values.map((value) => value * devicePixelRatio);
    context.putImageData(shade(this.picture, this.range, this.canvas, scaled(corner), scaled(size)), 0, 0);
    const point = ([y, x]) => [corner[1] + x * size[1], corner[0] + y * size[0]];
    if (this.cursor) {
      const [x, y] = point(cursor);
      context.setLineDash([5, 4]);
      stroke(context, anchor ? [point(anchor), [x, y]] : [point([cursor[0], 0]), point([cursor[0], 1])], CURSOR);
      stroke(context, this.onplace ? [point([0, cursor[1]]), point([1, cursor[1]])] : [[x, y - 7], [x, y + 7]], CURSOR);
      context.setLineDash([]);
      this.#read(this.hovered ?? cursor);
    }
    if (this.picture.unit) {
      const bar = roundLength((Math.min(width, size[1]) / 4 / size[1]) * length);
      Object.assign(context, { fillStyle: BAR, shadowColor: "#000", shadowBlur: 3 });
      context.fillRect(12, height - 14, (bar / length) * size[1], 3);
      context.fillText(`${short(bar)} ${this.picture.unit === "pixel" ? "pixels" : this.picture.unit}`, 12, height - 19);
    }
  }

  #zoom(factor, about) {
    const { zoom, middle } = this.camera, next = clamp(zoom * factor, 1, 256);
    this.camera.set(next === 1 ? WHOLE : { zoom: next, middle: middle.map((at, k) => about[k] + ((at - about[k]) * zoom) / next) });
  }

  #move(by) {
    this.camera.set({ middle: this.camera.middle.map((at, k) => clamp(at + by[k], 0, 1)) });
  }

  #place(place, more = {}) {
    const pixel = this.#pixel(place);
    this.camera.set({ cursor: pixel.map((at, k) => (at + 0.5) / this.picture.image.shape[k]), ...more });
    this.onplace?.(pixel);
  }

  #key(event) {
    const { cursor, anchor, zoom } = this.camera, arrow = ARROWS[event.key], steps = event.shiftKey ? 10 : 1;
    this.hovered = null;
    if (event.ctrlKey || event.metaKey) return;
    if (arrow && event.altKey) this.#move(arrow.map((sign) => (0.1 * sign) / zoom));
    else if (arrow) this.#place(cursor.map((at, k) => at + (steps * arrow[k]) / this.picture.image.shape[k]));
    else if ("+=-".includes(event.key)) this.#zoom(event.key === "-" ? 1 / 1.5 : 1.5, cursor);
    else if (event.key === "0") this.camera.set(WHOLE);
    else if (event.key.toLowerCase() === "l") this.camera.set({ anchor: anchor ? null : cursor });
    else if (["Enter", " "].includes(event.key) && this.onpick) this.onpick();
    else return;
    event.preventDefault();
  }

  #listen() {
    let drag = null;
    const on = (name, handle) => this.canvas.addEventListener(name, (event) => this.picture && handle(event), { passive: false });
    on("keydown", (event) => this.#key(event));
    on("dblclick", () => this.camera.set(WHOLE));
    on("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(-clamp(event.deltaY, -120, 120) / 400), this.#placeOf(event));
    });
    on("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      drag = { from: this.#placeOf(event), line: event.shiftKey, x: event.offsetX, y: event.offsetY, moved: false };
    });
    on("pointermove", (event) => {
      const place = (this.hovered = this.#placeOf(event));
      this.#read(place);
      if (!drag || !(drag.moved ||= Math.hypot(event.offsetX - drag.x, event.offsetY - drag.y) > 4)) return;
      if (drag.line) this.#place(place, { anchor: drag.from });
      else this.#move(drag.from.map((at, k) => at - place[k]));
    });
    on("pointerup", (event) => {
      if (drag && !drag.moved) this.onpick ? this.onpick() : this.#place(this.#placeOf(event), { anchor: null });
      drag = null;
    });
    on("pointerleave", () => {
      this.hovered = null;
      if (this.cursor) this.#read(this.camera.cursor);
      else this.readout.value = "";
    });
  }
}
