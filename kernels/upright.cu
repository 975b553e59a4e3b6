// The matched pair for an upright detector.
#include "upright.cuh"

const int DEPTH = 16;

// A thread owns ROWS rows of one detector column.
KERNEL upright_forward(const float* __restrict__ volume, const float4* __restrict__ tracks,
                       const float4* __restrict__ heights, float voxel_height, float* y, int rows, int columns,
                       int nz, int ny, int nx) {
  const int column = blockIdx.y * blockDim.y + threadIdx.y;
  const i64 view = blockIdx.x;
  float sum[ROWS] = {};
  if (column < columns && depth_index<ROWS>(0) < rows) {
    const float4 track = tracks[view * columns + column], height = heights[view * columns + column];
    march(volume, track, height, rows, nz, ny, nx, sum);
#pragma unroll
    for (int k = 0; k < ROWS; k++) sum[k] *= ray_length(track, height, depth_index<ROWS>(k) - rows / 2, voxel_height);
  }
  turned(sum, [&](int row, int own, float value) {
    if (row < rows && own < columns) y[(view * rows + row) * columns + own] = value;
  });
}

// Multiplies padded projections (view, column, row) by each ray's length. A thread owns one sample.
KERNEL upright_weigh(float* y, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                     float voxel_height, int pad, int rows) {
  const int row = blockIdx.z * blockDim.x + threadIdx.x;
  const i64 ray = (i64)blockIdx.x * gridDim.y + blockIdx.y;
  if (row < rows) y[ray * (rows + 2 * pad) + pad + row] *= ray_length(tracks[ray], heights[ray], row - rows / 2, voxel_height);
}

template <bool DENSE>
struct Views {
  // Sums all views into the first USED of a thread's voxels at (py, px).
  template <int USED>
  static DEVICE void add(const float* __restrict__ y, const float4* __restrict__ tracks,
                         const float4* __restrict__ heights, const float4* __restrict__ matrices, int views, float py,
                         float px, int pad, int rows, int columns, int nz, float (&sum)[DEPTH]) {
    float z[USED], own[USED] = {};
#pragma unroll
    for (int k = 0; k < USED; k++) z[k] = depth_index<DEPTH>(k) - nz / 2;
    const i64 frame = (i64)columns * (rows + 2 * pad);
#pragma unroll 1
    for (int ray = 0; views > 0; views--, y += frame, ray += columns, matrices += 3)
      gather<DENSE>(y, tracks + ray, heights + ray, matrices, py, px, pad, rows, columns, z, own);
#pragma unroll
    for (int k = 0; k < USED; k++) sum[k] = own[k];
  }
};

// From weighted, padded projections, for the lines of the volume from `top` on. A thread owns DEPTH voxels along z.
template <bool DENSE>
DEVICE void adjoint(const float* __restrict__ y, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                    const float4* __restrict__ matrices, float* x, int views, int pad, int rows, int columns, int nz,
                    int ny, int nx, int add, int top) {
  const int j = top + blockIdx.x, i = blockIdx.y * blockDim.y + threadIdx.y;
  float sum[DEPTH] = {};
  if (i < nx && depth_index<DEPTH>(0) < nz)
    WITH_DEPTH(nz, Views<DENSE>::template add, y, tracks, heights, matrices, views, j - ny / 2, i - nx / 2, pad, rows,
               columns, nz, sum);
  turned(sum, [&](int slice, int own, float value) {
    float* voxel = x + ((i64)slice * ny + j) * nx + own;
    if (slice < nz && own < nx) *voxel = add ? *voxel + value : value;
  });
}

KERNEL upright_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                       const float4* __restrict__ heights, const float4* __restrict__ matrices, float* x, int views,
                       int pad, int rows, int columns, int nz, int ny, int nx, int add, int top) {
  adjoint<false>(y, tracks, heights, matrices, x, views, pad, rows, columns, nz, ny, nx, add, top);
}

KERNEL dense_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ heights, const float4* __restrict__ matrices, float* x, int views,
                     int pad, int rows, int columns, int nz, int ny, int nx, int add, int top) {
  adjoint<true>(y, tracks, heights, matrices, x, views, pad, rows, columns, nz, ny, nx, add, top);
}
