// Building the page. Strings only ever become text nodes, so no name from a file can turn into markup.

export const $ = (selector, within = document) => within.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child !== null && child !== false));
  return node;
}

export const button = (text, onclick, className = "") => element("button", { type: "button", onclick, className }, text);
export const option = (value, text = value) => element("option", { value }, text);
export const short = (value, digits = 4) => (Number.isFinite(value) ? String(+value.toPrecision(digits)) : "–");
export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

export function swatch(colour) {
  const node = element("span", { className: "swatch" });
  node.style.background = colour;
  return node;
}

export function showFacts(list, facts) {
  list.replaceChildren(...Object.entries(facts).flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
}

/** Show a command so that its lines break only between words. */
export function showCommand(node, text) {
  node.replaceChildren(...text.split(/( )/).map((word) => (word === " " ? word : element("span", {}, word))));
}

/** List [kind, text] pairs, the notes last. */
export function showMessages(list, messages) {
  const ranked = messages.toSorted((a, b) => (a[0] === "note") - (b[0] === "note"));
  list.replaceChildren(...ranked.map(([kind, text]) => element("li", { className: kind }, text)));
}

/** A range and a number that move together, over the indices below a count. */
export function slider(name, onmove) {
  const inputs = ["range", "number"].map((type) => element("input", { type, min: 0, ariaLabel: type === "range" ? name : `${name}, as a number` }));
  const node = element("div", { className: "slider" }, element("span", {}, name), ...inputs);
  node.set = (value, count) => {
    node.hidden = count < 2;
    for (const input of inputs) Object.assign(input, { max: count - 1, value });
  };
  for (const input of inputs) {
    input.oninput = () => {
      if (input.value === "") return;
      const value = clamp(Math.round(input.valueAsNumber), 0, +input.max);
      for (const other of inputs) if (other !== input) other.value = value;
      onmove(value);
    };
  }
  return node;
}

/** Have `paint(context, width, height)` draw a canvas whenever its size changes. Returns a function that asks for it anew. */
export function painter(canvas, paint) {
  let asked = false;
  const draw = () => {
    asked = false;
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!width || !height) return;
    Object.assign(canvas, { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) });
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `11px ${getComputedStyle(canvas).fontFamily}`;
    paint(context, width, height);
  };
  const ask = () => {
    if (!asked) requestAnimationFrame(draw);
    asked = true;
  };
  new ResizeObserver(ask).observe(canvas);
  return ask;
}

export function stroke(context, points, colour, width = 1) {
  context.beginPath();
  for (const [x, y] of points) context.lineTo(x, y);
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.stroke();
}

/** The largest of 1, 2, 5, 10 and so on that is not above a length. */
export function roundLength(length) {
  const decade = 10 ** Math.floor(Math.log10(length));
  return decade * ([5, 2].find((step) => step * decade <= length) ?? 1);
}
