// The back projection of FBP and FDK: each voxel adds the filtered views, interpolated where it projects,
// over the square of its depth. Matrices take centred voxel positions to centred detector positions.
#include "common.cuh"

const int DEPTH = 8;

// From projections (view, slice, column). A thread owns one pixel in WIDTH slices.
template <int WIDTH>
DEVICE void onto_planes(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                        int columns, int nz, int ny, int nx) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y;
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
                          int columns, int nz, int ny, int nx) {
  onto_planes<1>(y, matrices, x, views, columns, nz, ny, nx);
}

KERNEL stack_back_project(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                          int columns, int nz, int ny, int nx) {
  onto_planes<DEPTH>(y, matrices, x, views, columns, nz, ny, nx);
}

// From padded projections (view, column, row). A thread owns DEPTH voxels along z, blockDim.x apart.
KERNEL cone_back_project(const float* __restrict__ y, const float4* __restrict__ matrices, float* x, int views,
                         int rows, int columns, int nz, int ny, int nx) {
  const int j = blockIdx.x, i = blockIdx.y * blockDim.y + threadIdx.y, z0 = blockIdx.z * blockDim.x * DEPTH + threadIdx.x;
  if (i >= nx || z0 >= nz) return;
  const float px = i - nx / 2, py = j - ny / 2;
  const Axis across(columns), down(rows);
  const i64 line = rows + 3;
  float z[DEPTH], sum[DEPTH] = {};
#pragma unroll
  for (int k = 0; k < DEPTH; k++) z[k] = z0 + k * (int)blockDim.x - nz / 2;
  y += across.origin * line + down.origin;
#pragma unroll 1
  for (int view = 0; view < views; view++, y += (columns + 3) * line, matrices += 3) {
    const float near = __fdividef(1.0f, apply(matrices[2], 0.0f, py, px));
    const Split at = across.locate(apply(matrices[0], 0.0f, py, px) * near);
    const float middle = apply(matrices[1], 0.0f, py, px) * near, step = matrices[1].x * near;
    const float high = at.rest * near * near, low = near * near - high;
    const Line left(y + at.index * line), right(y + (at.index + 1) * line);
#pragma unroll
    for (int k = 0; k < DEPTH; k++) sum[k] = sample(left, right, low, high, down.locate(fmaf(z[k], step, middle)), sum[k]);
  }
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const i64 slice = z0 + k * blockDim.x;
    if (slice < nz) x[(slice * ny + j) * nx + i] += sum[k];
  }
}

// The transpose of all three, for FBP's gradient, onto projections (view, row, column). A thread owns one voxel.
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
    const float near = __fdividef(1.0f, apply(matrices[2], 0.0f, py, px));
    const Split u = across.locate(apply(matrices[0], 0.0f, py, px) * near);
    const Split v = down.locate(planar ? k - rows / 2 : apply(matrices[1], pz, py, px) * near);
#pragma unroll
    for (int corner = 0; corner < 4; corner++) {
      const int row = v.index + rows / 2 + corner / 2, column = u.index + columns / 2 + corner % 2;
      const float weight = (corner / 2 ? v.rest : 1.0f - v.rest) * (corner % 2 ? u.rest : 1.0f - u.rest);
      if (weight != 0.0f && row >= 0 && row < rows && column >= 0 && column < columns)
        atomicAdd((unsigned long long*)y + (i64)row * columns + column,
                  (unsigned long long)__float2ll_rn(weight * near * near * value));
    }
  }
}
