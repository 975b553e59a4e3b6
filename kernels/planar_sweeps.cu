// SART on slices that stay in their two images: two launches for a subset, whose views are `chosen`.
// The data and their scales are the whole scan's, or the subset's alone if `own_data`.
#include "planar.cuh"

// Sets r = scales (y - A x), as (group, view, column) with the slices innermost. A thread owns one ray of a group.
template <int WIDTH>
DEVICE void residual(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                     const float4* __restrict__ tracks, const int* __restrict__ chosen, const float* __restrict__ y,
                     const float* __restrict__ scales, int own_data, float* r, int columns, int nz, int ny, int nx) {
  const int column = blockIdx.x * blockDim.x + threadIdx.x;
  const i64 view = chosen[blockIdx.y], stored = own_data ? blockIdx.y : view;
  const float4 track = tracks[view * columns + min(column, columns - 1)];
  Pixel<WIDTH> sum = {};
  if (column < columns) sum = follow<WIDTH>(by_rows, by_columns, track, ny, nx);
  pool(sum.slice);
  if (column >= columns || threadIdx.z) return;
#pragma unroll
  for (int s = 0; s < WIDTH; s++) {
    const int z = blockIdx.z * WIDTH + s;
    const i64 pixel = (stored * nz + z) * columns + column;
    sum.slice[s] = z < nz ? (y[pixel] - sum.slice[s] * track.z) * scales[pixel] : 0.0f;
  }
  ((Pixel<WIDTH>*)r)[((i64)blockIdx.z * gridDim.y + blockIdx.y) * columns + column] = sum;
}

// Updates the voxels that are `free`, (z, y, x); null stands for all. A thread owns one pixel of a group.
template <int WIDTH>
DEVICE void update(float* by_rows, float* by_columns, const float4* __restrict__ tracks,
                   const float4* __restrict__ matrices, float bend, const int* __restrict__ chosen, int views,
                   const float* __restrict__ r, const u8* __restrict__ free, float step, float least, float low,
                   float high, int columns, int nz, int ny, int nx, int top) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, j = top + blockIdx.y * blockDim.y + threadIdx.y;
  if (i >= nx || j >= ny) return;
  const Pixel<WIDTH>* rays = (const Pixel<WIDTH>*)r + (i64)blockIdx.z * views * columns;
  float sum[WIDTH] = {}, weights = 0.0f;
  Pixel<WIDTH> x = ((Pixel<WIDTH>*)by_rows)[padded_place(j, i, ny, nx)];
  const float px = i - nx / 2, py = j - ny / 2;
#pragma unroll 1
  for (int n = 0; n < views; n++, rays += columns) {
    const Columns near(matrices + 3 * chosen[n], py, px, bend, columns);
#pragma unroll 1
    for (int column = near.first; column <= near.last; column++) {
      const float4 track = tracks[(i64)chosen[n] * columns + column];
      const Pixel<WIDTH> ray = rays[column];
      const float weight = track_weight(track, py, px) * track.z;
      weights += weight;
#pragma unroll
      for (int s = 0; s < WIDTH; s++) sum[s] = fmaf(weight, ray.slice[s], sum[s]);
    }
  }
#pragma unroll
  for (int s = 0; s < WIDTH; s++) {
    const i64 z = blockIdx.z * WIDTH + s;
    if (z < nz && (!free || free[(z * ny + j) * nx + i]))
      x.slice[s] = updated(x.slice[s], sum[s], weights, step, least, low, high);
  }
  ((Pixel<WIDTH>*)by_rows)[padded_place(j, i, ny, nx)] = x;
  ((Pixel<WIDTH>*)by_columns)[padded_place(i, j, nx, ny)] = x;
}

KERNEL slice_residual(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                      const float4* __restrict__ tracks, const int* __restrict__ chosen, const float* __restrict__ y,
                      const float* __restrict__ scales, int own_data, float* r, int columns, int nz, int ny, int nx) {
  residual<1>(by_rows, by_columns, tracks, chosen, y, scales, own_data, r, columns, nz, ny, nx);
}

KERNEL slice_update(float* by_rows, float* by_columns, const float4* __restrict__ tracks,
                    const float4* __restrict__ matrices, float bend, const int* __restrict__ chosen, int views,
                    const float* __restrict__ r, const u8* __restrict__ free, float step, float least, float low,
                    float high, int columns, int nz, int ny, int nx, int top) {
  update<1>(by_rows, by_columns, tracks, matrices, bend, chosen, views, r, free, step, least, low, high, columns, nz, ny,
            nx, top);
}

KERNEL stack_residual(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                      const float4* __restrict__ tracks, const int* __restrict__ chosen, const float* __restrict__ y,
                      const float* __restrict__ scales, int own_data, float* r, int columns, int nz, int ny, int nx) {
  residual<4>(by_rows, by_columns, tracks, chosen, y, scales, own_data, r, columns, nz, ny, nx);
}

KERNEL stack_update(float* by_rows, float* by_columns, const float4* __restrict__ tracks,
                    const float4* __restrict__ matrices, float bend, const int* __restrict__ chosen, int views,
                    const float* __restrict__ r, const u8* __restrict__ free, float step, float least, float low,
                    float high, int columns, int nz, int ny, int nx, int top) {
  update<4>(by_rows, by_columns, tracks, matrices, bend, chosen, views, r, free, step, least, low, high, columns, nz, ny,
            nx, top);
}
