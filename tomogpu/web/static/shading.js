// From values to the pixels of a canvas. Only those pixels are visited, so the time does not grow with the image.

const LABELS = [[0, 0, 0], [86, 180, 233], [230, 159, 0], [0, 190, 140], [204, 121, 167], [240, 228, 66], [0, 114, 178], [170, 170, 170]];
export const DOUBT = [255, 60, 60];
export const labelColour = (label) => LABELS[label && 1 + ((label - 1) % (LABELS.length - 1))];

/** Return, for each canvas pixel along an axis, the image's index at a share of its width; -1 outside the image. */
function taps(pixels, corner, size, count, share) {
  return Int32Array.from({ length: pixels }, (_, at) => {
    const index = Math.floor(((at + share - corner) / size) * count);
    return index >= 0 && index < count ? index : -1;
  });
}

/** A picture has an `image`, and perhaps `labels` and `confidence` of its shape, each with an opacity. */
export function shade({ image, labels, confidence, opacity }, { low, high }, { width, height }, corner, size) {
  const out = new ImageData(width, height), bytes = out.data, { data, shape: [rows, columns] } = image;
  // Four taps keep a large image's noise from looking coarser than it is.
  const [left, right] = [0.25, 0.75].map((share) => taps(width, corner[1], size[1], columns, share));
  const [top, bottom] = [0.25, 0.75].map((share) => taps(height, corner[0], size[0], rows, share));
  const gain = 255 / (high - low || 1);
  const tint = (to, colour, share) => {
    for (let k = 0; k < 3; k++) bytes[to + k] += (colour[k] - bytes[to + k]) * share;
  };
  for (let y = 0; y < height; y++) {
    if (top[y] < 0 || bottom[y] < 0) continue;
    const upper = top[y] * columns, lower = bottom[y] * columns;
    for (let x = 0, to = 4 * y * width; x < width; x++, to += 4) {
      const a = left[x], b = right[x];
      if (a < 0 || b < 0) continue;
      bytes[to] = bytes[to + 1] = bytes[to + 2] = ((data[upper + a] + data[upper + b] + data[lower + a] + data[lower + b]) / 4 - low) * gain;
      bytes[to + 3] = 255;
      if (labels?.data[upper + a] > 0) tint(to, labelColour(Math.round(labels.data[upper + a])), opacity.labels);
      if (confidence) tint(to, DOUBT, Math.min(2.5 * (1 - confidence.data[upper + a]), 1) * opacity.confidence);
    }
  }
  return out;
}
