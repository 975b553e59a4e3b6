// SART on a padded volume that stays (y, x, z): two launches for a subset, whose views are `chosen`.
// The data and their scales are the whole scan's, or the subset's alone if `own_data`.
#include "upright.cuh"

const int DEPTH = 4;

// Sets r, (view, column, padded row), to each ray's length times (scales (y - A x), 1). A thread owns ROWS rays.
KERNEL upright_residual(const float* __restrict__ volume, const float4* __restrict__ tracks,
                        const float4* __restrict__ heights, float voxel_height, const int* __restrict__ chosen,
                        const float* __restrict__ y, const float* __restrict__ scales, int own_data, float2* r, int pad,
                        int rows, int columns, int nz, int ny, int nx) {
  const int column = blockIdx.y * blockDim.y + threadIdx.y;
  const bool exists = column < columns && depth_index<ROWS>(0) < rows;
  const i64 view = chosen[blockIdx.x], stored = own_data ? blockIdx.x : view, ray = view * columns + min(column, columns - 1);
  const float4 track = tracks[ray], height = heights[ray];
  float sum[ROWS] = {};
  if (exists) march(volume, track, height, rows, nz, ny, nx, sum);
  pool(sum);
  if (!exists || threadIdx.z) return;
  r += ((i64)blockIdx.x * columns + column) * (rows + 2 * pad) + pad;
#pragma unroll
  for (int k = 0; k < ROWS; k++) {
    const int row = depth_index<ROWS>(k);
    const i64 pixel = (stored * rows + row) * columns + column;
    const float length = ray_length(track, height, row - rows / 2, voxel_height);
    if (row < rows) r[row] = {(y[pixel] - sum[k] * length) * scales[pixel] * length, length};
  }
}

// Updates the voxels that are `free`, (y, x, z), in the lines from `top` on. A thread owns DEPTH voxels along z.
KERNEL upright_update(float* volume, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                      const float4* __restrict__ matrices, const int* __restrict__ chosen, int views,
                      const float2* __restrict__ r, const u8* __restrict__ free, float step, float least, float low,
                      float high, int pad, int rows, int columns, int nz, int ny, int nx, int top) {
  const int j = top + blockIdx.x, i = blockIdx.y * blockDim.y + threadIdx.y;
  if (i >= nx || depth_index<DEPTH>(0) >= nz) return;
  const float px = i - nx / 2, py = j - ny / 2;
  float z[DEPTH], old[DEPTH];
  float2 sum[DEPTH] = {};
#pragma unroll
  for (int k = 0; k < DEPTH; k++) z[k] = depth_index<DEPTH>(k) - nz / 2;
  volume += ((i64)(j + 1) * (nx + 3) + i + 1) * (nz + 3) + 1;
  // They are all asked for at once, and arrive while the rays are gathered.
#pragma unroll
  for (int k = 0; k < DEPTH; k++) old[k] = volume[min(depth_index<DEPTH>(k), nz)];
#pragma unroll 1
  for (int n = 0; n < views; n++, r += (i64)columns * (rows + 2 * pad)) {
    const Columns near(matrices + 3 * chosen[n], py, px, 0.0f, columns);
#pragma unroll 1
    for (int column = near.first; column <= near.last; column++) {
      const i64 ray = (i64)chosen[n] * columns + column;
      const float4 track = tracks[ray];
      const Fan fan(heights[ray], plane_of(track, py, px));
      gather<true>(r + (i64)column * (rows + 2 * pad), fan, track_weight(track, py, px), pad, rows, z, sum);
    }
  }
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const int slice = depth_index<DEPTH>(k);
    if (slice < nz && (!free || free[((i64)j * nx + i) * nz + slice]))
      volume[slice] = updated(old[k], sum[k].x, sum[k].y, step, least, low, high);
  }
}
