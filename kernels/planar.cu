// The matched pair for one slice and for stacks.
#include "planar.cuh"

// Copies slices into the two images. A thread owns one pixel of a group.
template <int WIDTH>
DEVICE void pack(const float* __restrict__ x, float* by_rows, float* by_columns, int nz, int ny, int nx) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y;
  if (i >= nx || j >= ny) return;
  const i64 group = blockIdx.z;
  Pixel<WIDTH> pixel;
#pragma unroll
  for (int s = 0; s < WIDTH; s++) {
    const i64 z = group * WIDTH + s;
    pixel.slice[s] = z < nz ? x[(z * ny + j) * nx + i] : 0.0f;
  }
  ((Pixel<WIDTH>*)by_rows)[padded_place(j, i, ny, nx)] = pixel;
  ((Pixel<WIDTH>*)by_columns)[padded_place(i, j, nx, ny)] = pixel;
}

// Sums along the rays. A thread owns one column of one view, in one group of slices.
template <int WIDTH>
DEVICE void forward(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                    const float4* __restrict__ tracks, float* y, int first_row, int rows, int columns, int nz,
                    int ny, int nx) {
  const int column = blockIdx.x * blockDim.x + threadIdx.x;
  if (column >= columns) return;
  const i64 view = blockIdx.y, group = blockIdx.z;
  const float4 track = tracks[view * columns + column];
  const Pixel<WIDTH> sum = follow<WIDTH>(by_rows, by_columns, track, ny, nx);
#pragma unroll
  for (int s = 0; s < WIDTH; s++) {
    const i64 z = group * WIDTH + s;
    if (z < nz) y[(view * rows + first_row + z) * columns + column] = sum.slice[s] * track.z;
  }
}

// Gathers the rays that touch each pixel, in the lines from `top` on. A thread owns one pixel in WIDTH slices.
template <int WIDTH>
DEVICE void adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                    const float4* __restrict__ matrices, float bend, float* x, int views, int columns, int nz,
                    int ny, int nx, int add, int top) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, j = top + blockIdx.y * blockDim.y + threadIdx.y;
  if (i >= nx || j >= ny) return;
  // The last group steps back to stay whole, and leaves the slices that it shares to the group before.
  const int own = blockIdx.z * WIDTH, z0 = min(own, nz - WIDTH);
  const float px = i - nx / 2, py = j - ny / 2;
  float sum[WIDTH] = {};
  y += (i64)z0 * columns;
#pragma unroll 1
  for (int view = 0; view < views; view++, y += (i64)nz * columns, tracks += columns, matrices += 3)
    touching(tracks, matrices, py, px, bend, columns, [&](int column, float weight) {
#pragma unroll
      for (int s = 0; s < WIDTH; s++) sum[s] = fmaf(weight, y[s * columns + column], sum[s]);
    });
#pragma unroll
  for (int s = 0; s < WIDTH; s++) {
    float* voxel = x + ((i64)(z0 + s) * ny + j) * nx + i;
    if (z0 + s >= own) *voxel = add ? *voxel + sum[s] : sum[s];
  }
}

KERNEL slice_pack(const float* x, float* by_rows, float* by_columns, int nz, int ny, int nx) {
  pack<1>(x, by_rows, by_columns, nz, ny, nx);
}

KERNEL stack_pack(const float* x, float* by_rows, float* by_columns, int nz, int ny, int nx) {
  pack<4>(x, by_rows, by_columns, nz, ny, nx);
}

KERNEL slice_forward(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                     const float4* __restrict__ tracks, float* y, int first_row, int rows, int columns, int nz,
                     int ny, int nx) {
  forward<1>(by_rows, by_columns, tracks, y, first_row, rows, columns, nz, ny, nx);
}

KERNEL stack_forward(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                     const float4* __restrict__ tracks, float* y, int first_row, int rows, int columns, int nz,
                     int ny, int nx) {
  forward<4>(by_rows, by_columns, tracks, y, first_row, rows, columns, nz, ny, nx);
}

KERNEL slice_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ matrices, float bend, float* x, int views, int columns, int nz,
                     int ny, int nx, int add, int top) {
  adjoint<1>(y, tracks, matrices, bend, x, views, columns, nz, ny, nx, add, top);
}

KERNEL stack_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ matrices, float bend, float* x, int views, int columns, int nz,
                     int ny, int nx, int add, int top) {
  adjoint<8>(y, tracks, matrices, bend, x, views, columns, nz, ny, nx, add, top);
}
