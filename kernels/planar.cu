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

// Sums along the rays. A thread owns one column of one view, in one group of slices. Neighbouring views read nearly
// the same pixels, so a block has several.
template <int WIDTH>
DEVICE void forward(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                    const float4* __restrict__ tracks, float* y, int first_row, int views, int rows, int columns, int nz,
                    int ny, int nx) {
  const int column = blockIdx.x * blockDim.x + threadIdx.x;
  const i64 view = blockIdx.y * blockDim.y + threadIdx.y, group = blockIdx.z;
  const bool exists = column < columns && view < views;
  const float4 track = tracks[exists ? view * columns + column : 0];
  Pixel<WIDTH> sum = {};
  if (exists) sum = follow<WIDTH>(by_rows, by_columns, track, ny, nx);
  pool(sum.slice);
  if (!exists || threadIdx.z) return;
#pragma unroll
  for (int s = 0; s < WIDTH; s++) {
    const i64 z = group * WIDTH + s;
    if (z < nz) y[(view * rows + first_row + z) * columns + column] = sum.slice[s] * track.z;
  }
}

// The weights of a ray at the 2 x 2 pixels from (py, px) on.
DEVICE void square_weights(float4 track, float py, float px, float (&weight)[4]) {
  const float plane = plane_of(track, py, px), across = along_x(track) ? py : px;
  const float near = crossing(track, plane) - across, far = crossing(track, plane + 1.0f) - across;
  weight[0] = hat(near);
  weight[1] = hat(along_x(track) ? far : near - 1.0f);
  weight[2] = hat(along_x(track) ? near - 1.0f : far);
  weight[3] = hat(far - 1.0f);
}

// Gathers the rays that touch each pixel, in the lines from `top` on. A thread owns 2 x 2 pixels, which share the
// search for their rays, in PARTS times WIDTH slices. The projections are (group, view, part, margin + column).
template <int PARTS, int WIDTH>
DEVICE void adjoint(const Pixel<WIDTH>* __restrict__ y, int line, i64 frame, const float4* __restrict__ tracks,
                    const float4* __restrict__ matrices, float bend, float* x, int views, int columns, int nz,
                    int ny, int nx, int add, int top) {
  const int i = 2 * (blockIdx.x * blockDim.x + threadIdx.x), j = top + 2 * (blockIdx.y * blockDim.y + threadIdx.y);
  if (i >= nx || j >= ny) return;
  const float px = i - nx / 2, py = j - ny / 2;
  float sum[PARTS * WIDTH][4] = {};
#pragma unroll 1
  for (int view = 0; view < views; view++, y += frame, tracks += columns, matrices += 3) {
    const Columns near(matrices, py + 0.5f, px + 0.5f, bend, columns, 0.5f, 0.5f);
#pragma unroll 1
    for (int column = near.first; column <= near.last; column++) {
      const float4 track = tracks[column];
      float weight[4];
      square_weights(track, py, px, weight);
#pragma unroll
      for (int part = 0; part < PARTS; part++) {
        const Pixel<WIDTH> ray = y[part * line + column];
#pragma unroll
        for (int s = 0; s < WIDTH; s++)
#pragma unroll
          for (int p = 0; p < 4; p++) {
            float& own = sum[part * WIDTH + s][p];
            own = WIDTH == 1 ? fmaf(weight[p], ray.slice[s] * track.z, own) : fmaf(weight[p] * track.z, ray.slice[s], own);
          }
      }
    }
  }
#pragma unroll
  for (int s = 0; s < PARTS * WIDTH; s++)
#pragma unroll
    for (int p = 0; p < 4; p++) {
      const i64 z = blockIdx.z * PARTS * WIDTH + s;
      float* voxel = x + (z * ny + j + p / 2) * nx + i + p % 2;
      if (z < nz && j + p / 2 < ny && i + p % 2 < nx) *voxel = add ? *voxel + sum[s][p] : sum[s][p];
    }
}

KERNEL slice_pack(const float* x, float* by_rows, float* by_columns, int nz, int ny, int nx) {
  pack<1>(x, by_rows, by_columns, nz, ny, nx);
}

KERNEL stack_pack(const float* x, float* by_rows, float* by_columns, int nz, int ny, int nx) {
  pack<4>(x, by_rows, by_columns, nz, ny, nx);
}

KERNEL slice_forward(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                     const float4* __restrict__ tracks, float* y, int first_row, int views, int rows, int columns,
                     int nz, int ny, int nx) {
  forward<1>(by_rows, by_columns, tracks, y, first_row, views, rows, columns, nz, ny, nx);
}

KERNEL stack_forward(const float* __restrict__ by_rows, const float* __restrict__ by_columns,
                     const float4* __restrict__ tracks, float* y, int first_row, int views, int rows, int columns,
                     int nz, int ny, int nx) {
  forward<4>(by_rows, by_columns, tracks, y, first_row, views, rows, columns, nz, ny, nx);
}

// From projections (view, slice, column).
KERNEL slice_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ matrices, float bend, float* x, int views, int columns, int nz,
                     int ny, int nx, int add, int top) {
  const Pixel<1>* own = (const Pixel<1>*)y + (i64)blockIdx.z * columns;
  adjoint<1>(own, 0, (i64)nz * columns, tracks, matrices, bend, x, views, columns, nz, ny, nx, add, top);
}

// From the copy that `slices_innermost` makes.
KERNEL stack_adjoint(const float4* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ matrices, float bend, float* x, int views, int columns, int nz,
                     int ny, int nx, int add, int top) {
  const int line = columns + 8;
  const Pixel<4>* own = (const Pixel<4>*)y + (i64)blockIdx.z * views * 2 * line + 4;
  adjoint<2>(own, line, 2 * line, tracks, matrices, bend, x, views, columns, nz, ny, nx, add, top);
}
