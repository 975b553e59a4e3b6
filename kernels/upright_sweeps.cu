// SART on a padded volume that stays (y, x, z): two launches for a subset, whose views are `chosen`.
// The data and their scales are the whole scan's, or the subset's alone if `own_data`.
#include "upright.cuh"

const int DEPTH = 8;

// Sets r, (view, column, padded row), to each ray's length times (scales (y - A x), 1). A thread owns ROWS rays.
KERNEL upright_residual(const float* __restrict__ volume, const float4* __restrict__ tracks,
                        const float4* __restrict__ heights, float voxel_height, const int* __restrict__ chosen,
                        const float* __restrict__ y, const float* __restrict__ scales, int own_data, float2* r, int pad,
                        int rows, int columns, int nz, int ny, int nx) {
  const int column = blockIdx.y * blockDim.y + threadIdx.y;
  if (column >= columns || depth_index<ROWS>(0) >= rows) return;
  const i64 view = chosen[blockIdx.x], stored = own_data ? blockIdx.x : view;
  const float4 track = tracks[view * columns + column], height = heights[view * columns + column];
  float sum[ROWS] = {};
  march(volume, track, height, rows, nz, ny, nx, sum);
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
  float z[DEPTH];
  float2 sum[DEPTH] = {};
#pragma unroll
  for (int k = 0; k < DEPTH; k++) z[k] = depth_index<DEPTH>(k) - nz / 2;
#pragma unroll 1
  for (int n = 0; n < views; n++, r += (i64)columns * (rows + 2 * pad)) {
    const i64 ray = (i64)chosen[n] * columns;
    gather<true>(r, tracks + ray, heights + ray, matrices + 3 * chosen[n], j - ny / 2, i - nx / 2, pad, rows, columns, z, sum);
  }
  volume += ((i64)(j + 1) * (nx + 3) + i + 1) * (nz + 3) + 1;
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const int slice = depth_index<DEPTH>(k);
    if (slice < nz && (!free || free[((i64)j * nx + i) * nz + slice]))
      volume[slice] = updated(volume[slice], sum[k].x, sum[k].y, step, least, low, high);
  }
}
