// The matched pair for an upright detector.
#include "upright.cuh"

const int DEPTH = 8, RUN = 4;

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
  pool(sum);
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

// Going backwards, the rays along x and those along y have a launch each. A thread owns a run of voxels that lie side
// by side in one of their planes. Within a plane, a detector column's rows meet all voxels alike, so they are
// gathered along z once for the run.
struct Run {
  int along_x;
  float plane, first, half;  // `half` is the way from its first voxel to its middle
};

template <bool DENSE>
struct Views {
  // Sums all views into the first USED of a thread's voxels along z.
  template <int USED>
  static DEVICE void add(const float* __restrict__ y, const float4* __restrict__ tracks,
                         const float4* __restrict__ heights, const float4* __restrict__ matrices,
                         const u8* __restrict__ axes, int views, Run run, int pad, int rows, int columns, int nz,
                         float (&sum)[RUN][DEPTH]) {
    float z[USED];
#pragma unroll
    for (int k = 0; k < USED; k++) z[k] = depth_index<DEPTH>(k) - nz / 2;
    const float middle = run.first + run.half, py = run.along_x ? middle : run.plane, px = run.along_x ? run.plane : middle;
    const float tall = run.along_x ? run.half : 0.0f, wide = run.half - tall;
#pragma unroll 1
    for (int view = 0; view < views; view++) {
      if (!axes[2 * view + run.along_x]) continue;
      const Columns near(matrices + 3 * view, py, px, 0.0f, columns, tall, wide);
#pragma unroll 1
      for (int ray = view * columns + near.first; ray <= view * columns + near.last; ray++) {
        const float4 track = tracks[ray];
        const Fan fan(heights[ray], run.plane);
        if (along_x(track) != run.along_x) continue;
        float met[USED] = {};
        gather<DENSE>(y + (i64)ray * (rows + 2 * pad), fan, 1.0f, pad, rows, z, met);
        const float distance = crossing(track, run.plane) - run.first;
#pragma unroll
        for (int m = 0; m < RUN; m++) {
          const float weight = hat(distance - m);
#pragma unroll
          for (int k = 0; k < USED; k++) sum[m][k] = fmaf(weight, met[k], sum[m][k]);
        }
      }
    }
  }
};

// Stores a block's sums like `turned`, with the lanes along x: through the planes or through the runs.
DEVICE void store_runs(const float (&sum)[RUN][DEPTH], float* x, int along_x, int first, int nz, int ny, int nx, int add) {
  __shared__ float tile[RUN][256 + 32 + 8];
  const int thread = threadIdx.y * blockDim.x + threadIdx.x, beside = blockDim.y, layer = RUN * beside;
  const int m = along_x ? thread / beside % RUN : thread % RUN, plane = (along_x ? thread : thread / RUN) % beside;
  const int i = along_x ? blockIdx.y * beside + plane : first + m, j = along_x ? first + m : blockIdx.y * beside + plane;
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
#pragma unroll
    for (int n = 0; n < RUN; n++) tile[n][threadIdx.x * (beside + 1) + threadIdx.y] = sum[n][k];
    __syncthreads();
#pragma unroll
    for (int n = 0; n < RUN; n++) {
      const int lane = (n * blockDim.x * beside + thread) / layer, slice = (blockIdx.z * DEPTH + k) * blockDim.x + lane;
      float *voxel = x + ((i64)slice * ny + j) * nx + i, value = tile[m][lane * (beside + 1) + plane];
      if (slice < nz && j < ny && i < nx) *voxel = add ? *voxel + value : value;
    }
    __syncthreads();
  }
}

// From weighted, padded projections, for the runs from the voxel `start` on. `axes` says of each view whether it has
// rays along y, and along x. A block has at least RUN lanes.
template <bool DENSE>
DEVICE void adjoint(const float* __restrict__ y, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                    const float4* __restrict__ matrices, const u8* __restrict__ axes, float* x, int views, int pad,
                    int rows, int columns, int nz, int ny, int nx, int along_x, int add, int start) {
  const int planes = along_x ? nx : ny, size = along_x ? ny : nx;
  const int first = start + blockIdx.x * RUN, plane = blockIdx.y * blockDim.y + threadIdx.y;
  const Run run = {along_x, (float)(plane - planes / 2), (float)(first - size / 2), 0.5f * (min(RUN, size - first) - 1)};
  float sum[RUN][DEPTH] = {};
  if (plane < planes && depth_index<DEPTH>(0) < nz)
    WITH_DEPTH(nz, Views<DENSE>::template add, y, tracks, heights, matrices, axes, views, run, pad, rows, columns, nz, sum);
  store_runs(sum, x, along_x, first, nz, ny, nx, add);
}

// Their 32 sums need the registers of a third block.
#undef BLOCKS
#define BLOCKS 2
KERNEL upright_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                       const float4* __restrict__ heights, const float4* __restrict__ matrices,
                       const u8* __restrict__ axes, float* x, int views, int pad, int rows, int columns, int nz, int ny,
                       int nx, int along_x, int add, int start) {
  adjoint<false>(y, tracks, heights, matrices, axes, x, views, pad, rows, columns, nz, ny, nx, along_x, add, start);
}

KERNEL dense_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ heights, const float4* __restrict__ matrices,
                     const u8* __restrict__ axes, float* x, int views, int pad, int rows, int columns, int nz, int ny,
                     int nx, int along_x, int add, int start) {
  adjoint<true>(y, tracks, heights, matrices, axes, x, views, pad, rows, columns, nz, ny, nx, along_x, add, start);
}
