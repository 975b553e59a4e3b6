// The back projection of FBP and FDK: each voxel adds the filtered views, interpolated where it projects,
// over the square of its depth. Matrices take centred voxel positions to centred detector positions.
// A launch takes the lines of the volume from `top` on.
#include "common.cuh"

const int SLICES = 8, DEPTH = 8;

// From projections (view, slice, column). A thread owns one pixel in WIDTH slices.
template <int WIDTH>
DEVICE void onto_planes(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                        int columns, int nz, int ny, int nx, int top) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, j = top + blockIdx.y * blockDim.y + threadIdx.y;
  if (i >= nx || j >= ny) return;
  // The last group steps back to stay whole, and leaves the slices that it shares to the group before.
  const int own = blockIdx.z * WIDTH, z0 = min(own, nz - WIDTH);
  const float px = i - nx / 2, py = j - ny / 2, left = -(columns / 2), right = left + columns - 2;
  float sum[WIDTH] = {};
  y += (i64)z0 * columns + columns / 2;
#pragma unroll 1
  for (int view = 0; view < views; view++, y += (i64)nz * columns, matrices += 3) {
    const float near = __fdividef(1.0f, apply(matrices[2], 0.0f, py, px)), u = apply(matrices[0], 0.0f, py, px) * near;
    const Split at = split(clamp(u, left, right));
    const float low = hat(u - at.whole) * near * near, high = hat(u - at.whole - 1.0f) * near * near;
#pragma unroll
    for (int s = 0; s < WIDTH; s++) {
      const float* pair = y + (s * columns + at.index);
      sum[s] = fmaf(low, pair[0], fmaf(high, pair[1], sum[s]));
    }
  }
#pragma unroll
  for (int s = 0; s < WIDTH; s++)
    if (z0 + s >= own) x[((i64)(z0 + s) * ny + j) * nx + i] += sum[s];
}

KERNEL slice_back_project(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                          int columns, int nz, int ny, int nx, int top) {
  onto_planes<1>(y, matrices, x, views, columns, nz, ny, nx, top);
}

KERNEL coarse_back_project(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                          int columns, int nz, int ny, int nx, int top) {
  onto_planes<SLICES>(y, matrices, x, views, columns, nz, ny, nx, top);
}

// Copies projections (view, slice, column) to (group, view, half, column, SLICES / 2), with four empty columns on each side.
KERNEL slices_innermost(const float* __restrict__ y, float4* out, int columns, int nz) {
  const int own = blockIdx.x * blockDim.x + threadIdx.x, column = own - 4;
  if (own >= columns + 8) return;
  float v[SLICES];
#pragma unroll
  for (int s = 0; s < SLICES; s++) {
    const int z = blockIdx.z * SLICES + s;
    v[s] = z < nz && column >= 0 && column < columns ? y[((i64)blockIdx.y * nz + z) * columns + column] : 0.0f;
  }
  out += 2 * ((i64)blockIdx.z * gridDim.y + blockIdx.y) * (columns + 8) + own;
  out[0] = {v[0], v[1], v[2], v[3]}, out[columns + 8] = {v[4], v[5], v[6], v[7]};
}

// From that copy. A thread owns 2 x 2 pixels of a group. They span at most two columns, and so share four.
template <bool DIVERGENT>
DEVICE void onto_squares(const float4* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                         int columns, int nz, int ny, int nx, int top) {
  const int i = 2 * (blockIdx.x * blockDim.x + threadIdx.x), j = top + 2 * (blockIdx.y * blockDim.y + threadIdx.y);
  if (i >= nx || j >= ny) return;
  const float px = i - nx / 2, py = j - ny / 2, left = -4 - columns / 2, right = columns - columns / 2;
  float sum[4][SLICES] = {};
  y += 2 * (i64)blockIdx.z * views * (columns + 8) + 4 + columns / 2;
#pragma unroll 1
  for (int view = 0; view < views; view++, y += 2 * (columns + 8), matrices += 3) {
    const float4 across = matrices[0], depth = matrices[2];
    const float U = apply(across, 0.0f, py, px), W = apply(depth, 0.0f, py, px);
    float u[4] = {U, U + across.z, U + across.y, U + across.y + across.z};
    float scale[4] = {W, W + depth.z, W + depth.y, W + depth.y + depth.z};
#pragma unroll
    for (int p = 0; p < 4 * DIVERGENT; p++) scale[p] = __fdividef(1.0f, scale[p]), u[p] *= scale[p], scale[p] *= scale[p];
    const Split at = split(clamp(fminf(fminf(u[0], u[1]), fminf(u[2], u[3])), left, right));
#pragma unroll
    for (int tap = 0; tap < 4; tap++) {
      const float4 a = y[at.index + tap], b = y[columns + 8 + at.index + tap];
      const float v[SLICES] = {a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w};
#pragma unroll
      for (int p = 0; p < 4; p++) {
        const float weight = hat(u[p] - (at.whole + tap)) * (DIVERGENT ? scale[p] : 1.0f);
#pragma unroll
        for (int s = 0; s < SLICES; s++) sum[p][s] = fmaf(weight, v[s], sum[p][s]);
      }
    }
  }
#pragma unroll
  for (int s = 0; s < SLICES; s++)
#pragma unroll
    for (int p = 0; p < 4; p++) {
      const i64 z = blockIdx.z * SLICES + s;
      if (z < nz && j + p / 2 < ny && i + p % 2 < nx) x[(z * ny + j + p / 2) * nx + i + p % 2] += sum[p][s];
    }
}

// Their 32 sums need the registers of a third block.
#undef BLOCKS
#define BLOCKS 2
KERNEL stack_back_project(const float4* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                          int columns, int nz, int ny, int nx, int top) {
  onto_squares<false>(y, matrices, x, views, columns, nz, ny, nx, top);
}

KERNEL fans_back_project(const float4* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                         int columns, int nz, int ny, int nx, int top) {
  onto_squares<true>(y, matrices, x, views, columns, nz, ny, nx, top);
}
#undef BLOCKS
#define BLOCKS 4

// Sums all views into the first USED of a thread's voxels, from (pz, py, px) on. A voxel's row is found as a share of
// the way through the padded rows, as clamping to [0, 1] is free.
template <int USED>
DEVICE void onto_column(const float2* __restrict__ y, const float4* __restrict__ matrices, int views, int rows,
                        int columns, float pz, float py, float px, float (&sum)[DEPTH]) {
  const float range = rows + 1, per_row = 1.0f / range;
  const float offset = (rows / 2 + 1) * per_row, stride = blockDim.x * per_row;
  const Axis across(columns);
  const int line = rows + 2;
  y += (i64)across.origin * line;
#pragma unroll 1
  for (int left = views; left > 0; left--, y += (i64)(columns + 3) * line, matrices += 3) {
    const float near = __fdividef(1.0f, apply(matrices[2], 0.0f, py, px));
    const Split at = across.locate(apply(matrices[0], 0.0f, py, px) * near);
    const float first = fmaf(apply(matrices[1], pz, py, px) * near, per_row, offset), step = matrices[1].x * near * stride;
    const float high = at.rest * near * near, low = near * near - high;
    const float2* column = y + (i64)at.index * line;
    const LineOf<float2> before(column), behind(column + line);
#pragma unroll
    for (int k = 0; k < USED; k++) {
      const float share = saturated_fma(k, step, first);
      const Split row = split_share(share, range, 0.0f);
      const float rest = fmaf(share, range, -row.whole);
      const float2 a = before.read(row, 0), b = behind.read(row, 0);
      sum[k] = fmaf(low, fmaf(rest, a.y, a.x), fmaf(high, fmaf(rest, b.y, b.x), sum[k]));
    }
  }
}

// From the pairs of `row_pairs`. A thread owns DEPTH voxels along z, blockDim.x apart.
KERNEL cone_back_project(const float2* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                         int rows, int columns, int nz, int ny, int nx, int top) {
  const int j = top + blockIdx.x, i = blockIdx.y * blockDim.y + threadIdx.y, z = blockIdx.z * blockDim.x * DEPTH + threadIdx.x;
  float sum[DEPTH] = {};
  if (i < nx && z < nz) WITH_DEPTH(nz, onto_column, y, matrices, views, rows, columns, z - nz / 2, j - ny / 2, i - nx / 2, sum);
  turned(sum, [&](int slice, int own, float value) {
    if (slice < nz && own < nx) x[((i64)slice * ny + j) * nx + own] += value;
  });
}

// From projections (view, row, column), about an axis that is not z. A thread owns one voxel.
KERNEL oblique_back_project(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                            int rows, int columns, int nz, int ny, int nx, int top) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, j = top + blockIdx.y * blockDim.y + threadIdx.y, k = blockIdx.z;
  if (i >= nx || j >= ny) return;
  const float px = i - nx / 2, py = j - ny / 2, pz = k - nz / 2;
  const Axis across(columns), down(rows);
  float sum = 0.0f;
#pragma unroll 1
  for (int view = 0; view < views; view++, y += (i64)rows * columns, matrices += 3) {
    const float near = __fdividef(1.0f, apply(matrices[2], pz, py, px));
    const Split u = across.locate(apply(matrices[0], pz, py, px) * near);
    const Split v = down.locate(apply(matrices[1], pz, py, px) * near);
#pragma unroll
    for (int corner = 0; corner < 4; corner++) {
      const int row = v.index + rows / 2 + corner / 2, column = u.index + columns / 2 + corner % 2;
      const float weight = (corner / 2 ? v.rest : 1.0f - v.rest) * (corner % 2 ? u.rest : 1.0f - u.rest);
      if (row >= 0 && row < rows && column >= 0 && column < columns)
        sum = fmaf(weight * near * near, y[(i64)row * columns + column], sum);
    }
  }
  x[((i64)k * ny + j) * nx + i] += sum;
}

// The transpose of them all, for FBP's gradient, onto projections (view, row, column). A thread owns one voxel.
// It scatters integers, which masked_finish turns into floats. `longest` is the greatest weight.
KERNEL splat(const float* __restrict__ x, const float4* __restrict__ matrices, int planar,
             const double* square_norm, float longest, i64* y, int views, int rows, int columns, int nz, int ny, int nx) {
  const int k = blockIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y, i = blockIdx.z * blockDim.x + threadIdx.x;
  if (i >= nx || j >= ny) return;
  const float px = i - nx / 2, py = j - ny / 2, pz = k - nz / 2, own = x[((i64)k * ny + j) * nx + i];
  if (own == 0.0f) return;
  const float value = own / unit(square_norm, longest);
  const Axis across(columns), down(rows);
#pragma unroll 1
  for (int view = 0; view < views; view++, y += (i64)rows * columns, matrices += 3) {
    const float near = __fdividef(1.0f, apply(matrices[2], pz, py, px));
    const Split u = across.locate(apply(matrices[0], pz, py, px) * near);
    const Split v = down.locate(planar ? k - rows / 2 : apply(matrices[1], pz, py, px) * near);
#pragma unroll
    for (int corner = 0; corner < 4; corner++) {
      const int row = v.index + rows / 2 + corner / 2, column = u.index + columns / 2 + corner % 2;
      const float weight = (corner / 2 ? v.rest : 1.0f - v.rest) * (corner % 2 ? u.rest : 1.0f - u.rest);
      if (weight != 0.0f && row >= 0 && row < rows && column >= 0 && column < columns)
        add_units(y + (i64)row * columns + column, weight * near * near * value);
    }
  }
}
