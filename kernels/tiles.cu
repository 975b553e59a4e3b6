// The tiled back projection; see backends/merging.py. Matrices are centred, as in backproject.cu.
// A launch takes some of the largest tiles. Each of their parts holds windows (view, column, row), with two samples
// for each of the detector's columns, and `firsts` has the sample at which each window begins.
#include "common.cuh"

// The columns of a window that a thread writes; the smallest tile's side; the slices that a thread sums.
const int RUN = 16, LEAF = 16, DEPTH = 8;

struct Tile {
  int top, left;
  float y0, y1, x0, x1;  // its corners, centred
  DEVICE Tile(int top, int left, int side, int ny, int nx)
      : top(top), left(left), y0(top - ny / 2), y1(min(top + side, ny) - 1 - ny / 2), x0(left - nx / 2),
        x1(min(left + side, nx) - 1 - nx / 2) {}
  DEVICE bool empty() const { return y1 < y0 || x1 < x0; }
  DEVICE float middle(float4 row) const { return apply(row, 0.0f, 0.5f * (y0 + y1), 0.5f * (x0 + x1)); }
};

// The tiles of a launch are counted by the largest, from `first` on, and within each of those line by line.
DEVICE Tile tile_of(int number, int side, int first, int largest, int ny, int nx) {
  const int split = largest / side, own = first + number / (split * split), across = (nx + largest - 1) / largest;
  return Tile(own / across * largest + number / split % split * side, own % across * largest + number % split * side,
              side, ny, nx);
}

struct Window {
  int first, columns;
};
DEVICE Window window_of(const float4* m, const Tile& tile, int margin, int wide) {
  float low = 1e30f, high = -1e30f;
#pragma unroll
  for (int corner = 0; corner < 4; corner++) {
    const float y = corner / 2 ? tile.y1 : tile.y0, x = corner % 2 ? tile.x1 : tile.x0;
    const float place = 2.0f * __fdividef(apply(m[0], 0.0f, y, x), apply(m[2], 0.0f, y, x));
    low = fminf(low, place), high = fmaxf(high, place);
  }
  const int first = split(low).index - margin;
  return {first, min(split(high).index + margin + 2 - first, wide)};
}

// The rows of a largest tile's windows are the reference's, from `rise` below its slices on. In a stack they are the
// slices. This is the view's row for the first of them, and its step.
struct Match {
  float start, scale;
};
DEVICE Match match_of(const float4* m, const float4* reference, const Tile& tile, int planar, float z0, int rise) {
  if (planar) return {z0, 1.0f};
  const float near = 1.0f / tile.middle(m[2]), other = 1.0f / tile.middle(reference[2]);
  const float scale = m[1].x * near / (reference[1].x * other);
  const float lowest = fmaf(reference[1].x, z0, tile.middle(reference[1])) * other;
  return {fmaf(m[1].x, z0, tile.middle(m[1])) * near - scale * (split(lowest).rest + rise), scale};
}

DEVICE float arch(float x) { return fmaxf(x * (1.0f - x), 0.0f); }

// Keys's kernel of six samples, with the ROW_LIFT.
DEVICE float long_cubic(float distance) {
  const float ROW_LIFT = 0.15f;
  const float d = fabsf(distance), a = fmaxf(1.0f - d, 0.0f), b = fmaxf(2.0f - d, 0.0f), c = fmaxf(3.0f - d, 0.0f);
  const float cubic = c * c * (1.0f - c) + b * b * fmaf(b, 8.0f, -4.0f) + a * a * fmaf(a, -23.0f, 5.0f);
  return fmaf(2.0f * arch(a) - 3.0f * arch(b) + arch(c), ROW_LIFT, cubic * (1.0f / 12.0f));
}

// Cuts the largest tiles' windows from projections (view, column, row). The grid's y counts views, and its z tiles.
KERNEL tiles_cut(const float* __restrict__ y, int columns, int rows, const float4* __restrict__ matrices,
                 const float4* __restrict__ reference, int planar, float z0, int rise, float* out, int* firsts,
                 int wide, int tall, int margin, int first, int largest, int ny, int nx) {
  const int thread = blockIdx.x * blockDim.x + threadIdx.x, row = thread % tall, begin = thread / tall * RUN;
  const int own = blockIdx.z * gridDim.y + blockIdx.y;
  const float4* m = matrices + 3 * blockIdx.y;
  const Tile tile = tile_of(blockIdx.z, largest, first, largest, ny, nx);
  const Window window = window_of(m, tile, margin, wide - 1);
  const int even = window.first & ~1;
  if (thread == 0) firsts[own] = even;
  if (begin > window.columns) return;
  const Match match = match_of(m, reference, tile, planar, z0, rise);
  const Split at = split(clamp(fmaf(match.scale, row, match.start), -rows - 8, rows + 8));
  float weights[6];
  int taps[6];
#pragma unroll
  for (int k = 0; k < 6; k++) {
    const int tap = at.index + rows / 2 + k - 2;
    taps[k] = within(tap, rows - 1), weights[k] = taps[k] == tap ? long_cubic(at.rest + (2 - k)) : 0.0f;
  }
  out += ((i64)own * wide + begin) * tall + row;
#pragma unroll 1
  for (int k = 0, column = (even + begin) / 2 + columns / 2; k <= RUN / 2; k++, column++) {
    float value = 0.0f;
    if (column >= 0 && column < columns) {
      const float* line = y + ((i64)blockIdx.y * columns + column) * rows;
#pragma unroll
      for (int tap = 0; tap < 6; tap++) value = fmaf(weights[tap], line[taps[tap]], value);
    }
    if (k > 0) out[(2 * k - 1) * tall] = 0.5f * (out[(2 * k - 2) * tall] + value);
    if (k < RUN / 2) out[2 * k * tall] = value;
  }
}

// Makes the windows of tiles from those of the tiles around them. A kept view takes the sources from `ranges.x` to
// `ranges.y`. `sources` has the kept view before each, and its share for the next.
KERNEL tiles_merge(const float* __restrict__ y, const int* __restrict__ source_firsts, int source_wide, int source_side,
                   int source_views, const float4* __restrict__ source_matrices, const float2* __restrict__ sources,
                   const float2* __restrict__ ranges, const float4* __restrict__ matrices, float* out, int* firsts,
                   int wide, int tall, int margin, int side, int first, int largest, int ny, int nx) {
  const int thread = blockIdx.x * blockDim.x + threadIdx.x, row = thread % tall, begin = thread / tall * RUN;
  const int own = blockIdx.z * gridDim.y + blockIdx.y;
  const float4* m = matrices + 3 * blockIdx.y;
  const Tile tile = tile_of(blockIdx.z, side, first, largest, ny, nx);
  if (tile.empty()) return;
  const Window window = window_of(m, tile, margin, wide);
  if (thread == 0) firsts[own] = window.first;
  if (begin >= window.columns) return;
  const int parts = largest / source_side, each = largest / side * (largest / side);
  const int parent = (blockIdx.z / each * parts + tile.top % largest / source_side) * parts + tile.left % largest / source_side;
  const float depth = tile.middle(m[2]), column = tile.middle(m[0]) / depth;
  float sum[RUN] = {};
#pragma unroll 1
  for (int view = ranges[blockIdx.y].x; view < ranges[blockIdx.y].y; view++) {
    const float2 place = sources[view];
    const float near = 1.0f / tile.middle(source_matrices[3 * view + 2]);
    const Split at = split(2.0f * fmaf(tile.middle(source_matrices[3 * view]), near, -column));
    const float t = at.rest, s = 1.0f - t;
    const float weight = (place.x == blockIdx.y ? 1.0f - place.y : place.y) * (depth * near) * (depth * near);
    const float h[4] = {-0.5f * weight * t * s * s, weight * fmaf(fmaf(1.5f, t, -2.5f), t * t, 1.0f),
                        weight * fmaf(fmaf(1.5f, s, -2.5f), s * s, 1.0f), -0.5f * weight * t * t * s};
    const int window_number = parent * source_views + view;
    const int start = within(window.first + begin + at.index - 1 - source_firsts[window_number], source_wide - RUN - 3);
    const float* line = y + ((i64)window_number * source_wide + start) * tall + row;
    float v[RUN + 3];
#pragma unroll
    for (int k = 0; k < RUN + 3; k++) v[k] = line[k * tall];
#pragma unroll
    for (int k = 0; k < RUN; k++) sum[k] += h[0] * v[k] + h[1] * v[k + 1] + h[2] * v[k + 2] + h[3] * v[k + 3];
  }
  out += ((i64)own * wide + begin) * tall + row;
#pragma unroll
  for (int k = 0; k < RUN; k++) out[k * tall] = sum[k];
}

// Adds the smallest tiles' windows to `nz` slices. A block has a quarter of a tile, and a thread DEPTH slices that are
// blockDim.x apart.
KERNEL tiles_back_project(const float* __restrict__ y, const int* __restrict__ firsts, int wide, int tall, int views,
                          const float4* __restrict__ matrices, const float4* __restrict__ reference, int planar,
                          float z0, int rise, float* x, int first, int largest, int nz, int ny, int nx) {
  const Tile tile = tile_of(blockIdx.x, LEAF, first, largest, ny, nx);
  const Tile around(tile.top / largest * largest, tile.left / largest * largest, largest, ny, nx);
  const int j = tile.top + blockIdx.y * blockDim.z + threadIdx.z, i = tile.left + threadIdx.y;
  const int z = blockIdx.z * blockDim.x * DEPTH + threadIdx.x;
  if (j >= ny || i >= nx || z >= nz) return;
  const float py = j - ny / 2, px = i - nx / 2;
  float sum[DEPTH] = {};
#pragma unroll 1
  for (int view = 0; view < views; view++, matrices += 3) {
    const int own = blockIdx.x * views + view;
    const float near = __fdividef(1.0f, apply(matrices[2], 0.0f, py, px));
    const Split at = split(clamp(fmaf(2.0f * near, apply(matrices[0], 0.0f, py, px), -firsts[own]), 0.0f, wide - 2));
    const Match match = match_of(matrices, reference, around, planar, z0, rise);
    const float per_row = __fdividef(1.0f, match.scale);
    const float row = planar ? z : (apply(matrices[1], z0 + z, py, px) * near - match.start) * per_row;
    const float step = blockDim.x * (planar ? 1.0f : matrices[1].x * near * per_row);
    const float high = at.rest * near * near, low = near * near - high;
    const float* column = y + ((i64)own * wide + at.index) * tall;
    const Line before(column), behind(column + tall);
#pragma unroll
    for (int k = 0; k < DEPTH; k++)
      sum[k] = sample(before, behind, low, high, split(clamp(fmaf(k, step, row), 0.0f, tall - 2)), sum[k]);
  }
#pragma unroll
  for (int k = 0; k < DEPTH; k++)
    if (z + k * (int)blockDim.x < nz) x[((i64)(z + k * blockDim.x) * ny + j) * nx + i] += sum[k];
}
