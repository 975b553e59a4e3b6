// The matched pair for a list of voxels, whose work follows the length of the list. A thread owns one voxel.
// `heights` is null for a stack, where the row is the slice.
#include "tracks.cuh"

// Calls use(pixel, weight) for every ray that touches a voxel. The views are `chosen` from the tables, or the first.
template <class Use>
DEVICE void visit(i64 voxel, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                  const float4* __restrict__ matrices, float bend, float voxel_height, const int* __restrict__ chosen,
                  int views, int rows, int columns, int nz, int ny, int nx, Use use) {
  const i64 line = voxel / nx;
  const int slice = line / ny;
  const float px = (int)(voxel - line * nx) - nx / 2, py = (int)(line - (i64)slice * ny) - ny / 2, pz = slice - nz / 2;
#pragma unroll 1
  for (i64 view = 0; view < views; view++) {
    const i64 own = chosen ? chosen[view] : view;
    const Columns near(matrices + 3 * own, py, px, bend, columns);
#pragma unroll 1
    for (int column = near.first; column <= near.last; column++) {
      const float4 track = tracks[own * columns + column];
      const float weight = track_weight(track, py, px);
      if (weight == 0.0f) continue;
      if (!heights) {
        use((view * rows + slice) * columns + column, weight * track.z);
        continue;
      }
      const float4 height = heights[own * columns + column];
      const Fan fan(height, plane_of(track, py, px));
      const float top = -(rows / 2), bottom = top + rows - 1;
      const float last = fminf(__fdividef(pz + 1.0f - fan.middle, fan.step), bottom);
#pragma unroll 1
      for (float row = ceilf(fmaxf(__fdividef(pz - 1.0f - fan.middle, fan.step), top)); row <= last; row += 1.0f)
        use((view * rows + (int)(row - top)) * columns + column,
            weight * hat(fan.z(row) - pz) * ray_length(track, height, row, voxel_height));
    }
  }
}

KERNEL masked_forward(const float* __restrict__ x, const i64* __restrict__ voxels, i64 count,
                      const double* square_norm, float longest, i64* sums, const float4* __restrict__ tracks,
                      const float4* __restrict__ heights, const float4* __restrict__ matrices, float bend,
                      float voxel_height, const int* __restrict__ chosen, int views, int rows, int columns, int nz, int ny,
                      int nx) {
  const i64 n = element();
  if (n >= count || x[n] == 0.0f) return;
  const float value = x[n] / unit(square_norm, longest);
  visit(voxels[n], tracks, heights, matrices, bend, voxel_height, chosen, views, rows, columns, nz, ny, nx,
        [&](i64 pixel, float weight) { add_units(sums + pixel, value * weight); });
}

// Turns the sums of masked_forward into floats. A thread owns one pixel.
KERNEL masked_finish(const i64* __restrict__ sums, const double* square_norm, float longest, float* y, i64 size) {
  __shared__ double scale;
  if (threadIdx.x == 0) scale = unit(square_norm, longest);
  __syncthreads();
  const i64 n = element();
  if (n < size) y[n] = sums[n] * scale;
}

KERNEL masked_adjoint(const float* __restrict__ y, const i64* __restrict__ voxels, i64 count, float* x, int add,
                      const float4* __restrict__ tracks, const float4* __restrict__ heights,
                      const float4* __restrict__ matrices, float bend, float voxel_height,
                      const int* __restrict__ chosen, int views, int rows, int columns, int nz, int ny, int nx) {
  const i64 n = element();
  if (n >= count) return;
  float sum = add ? x[n] : 0.0f;
  visit(voxels[n], tracks, heights, matrices, bend, voxel_height, chosen, views, rows, columns, nz, ny, nx,
        [&](i64 pixel, float weight) { sum = fmaf(weight, y[pixel], sum); });
  x[n] = sum;
}

// SART: sets r = scales (y - A x) from the sums of masked_forward, and clears them. blockIdx.y is the subset's view.
KERNEL masked_residual(i64* sums, const double* square_norm, float longest, const int* __restrict__ chosen,
                       const float* __restrict__ y, const float* __restrict__ scales, float* r, i64 frame) {
  if (element() >= frame) return;
  const i64 n = blockIdx.y * frame + element(), pixel = chosen[blockIdx.y] * frame + element();
  r[n] = (y[pixel] - (float)(sums[n] * unit(square_norm, longest))) * scales[pixel];
  sums[n] = 0;
}

// SART's update. It also raises `square_norm` to what a ray of a thousand such voxels would need.
KERNEL masked_update(const float* __restrict__ r, const i64* __restrict__ voxels, i64 count, float* x,
                     double* square_norm, float step, float least, float low, float high,
                     const float4* __restrict__ tracks, const float4* __restrict__ heights,
                     const float4* __restrict__ matrices, float bend, float voxel_height,
                     const int* __restrict__ chosen, int views, int rows, int columns, int nz, int ny, int nx) {
  const i64 n = element();
  if (n >= count) return;
  float sum = 0.0f, weights = 0.0f;
  visit(voxels[n], tracks, heights, matrices, bend, voxel_height, chosen, views, rows, columns, nz, ny, nx,
        [&](i64 pixel, float weight) { sum = fmaf(weight, r[pixel], sum), weights += weight; });
  const double value = x[n] = updated(x[n], sum, weights, step, least, low, high), needed = 1024.0 * value * value;
  if (needed > *(volatile double*)square_norm) atomicMax((i64*)square_norm, __double_as_longlong(needed));
}
