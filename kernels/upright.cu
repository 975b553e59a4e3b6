// The matched pair for an upright detector: cone beam on a circle or a helix.
// z and the rows lie innermost, and threadIdx.x runs along them. So a warp shares one track, reads contiguous
// memory, and does not diverge. Each thread keeps DEPTH sums in registers, blockDim.x apart.
#include "tracks.cuh"

const int DEPTH = 8;

// Sums along the rays through the padded volume (y, x, z). A thread owns DEPTH rows of one detector column.
KERNEL upright_forward(const float* __restrict__ volume, const float4* __restrict__ tracks,
                       const float4* __restrict__ heights, float voxel_height, float* y, int rows, int columns,
                       int nz, int ny, int nx) {
  const int column = blockIdx.y * blockDim.y + threadIdx.y, row0 = blockIdx.z * blockDim.x * DEPTH + threadIdx.x;
  if (column >= columns || row0 >= rows) return;
  const i64 view = blockIdx.x, line = (i64)(nx + 3) * (nz + 3);
  const float4 track = tracks[view * columns + column], height = heights[view * columns + column];
  const int planes = along_x(track) ? nx : ny;
  const i64 ahead = along_x(track) ? nz + 3 : line, aside = along_x(track) ? line : nz + 3;
  const Axis across(along_x(track) ? ny : nx), up(nz);
  int first = -(planes / 2), stop = planes + first;
  narrow(track.x, track.y, across, first, stop);

  float row[DEPTH], sum[DEPTH] = {}, plane = first;
#pragma unroll
  for (int k = 0; k < DEPTH; k++) row[k] = row0 + k * (int)blockDim.x - rows / 2;
  volume += (first + planes / 2 + 1) * ahead + across.origin * aside + up.origin;
#pragma unroll 1
  for (int j = first; j < stop; j++, plane += 1.0f, volume += ahead) {
    const Split at = across.locate(crossing(track, plane));
    const float* voxels = volume + at.index * aside;
    const Line near(voxels), far(voxels + aside);
    const Fan fan(height, plane);
#pragma unroll
    for (int k = 0; k < DEPTH; k++) sum[k] = sample(near, far, 1.0f - at.rest, at.rest, up.locate(fan.z(row[k])), sum[k]);
  }
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const int r = row0 + k * blockDim.x;
    if (r < rows) y[(view * rows + r) * columns + column] = sum[k] * ray_length(track, height, row[k], voxel_height);
  }
}

// Multiplies padded projections (view, column, row) by each ray's length. A thread owns one sample.
KERNEL upright_weigh(float* y, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                     float voxel_height, int pad, int rows) {
  const int row = blockIdx.y * blockDim.x + threadIdx.x;
  const i64 ray = blockIdx.x;
  if (row < rows) y[ray * (rows + 2 * pad) + pad + row] *= ray_length(tracks[ray], heights[ray], row - rows / 2, voxel_height);
}

// Adds the rows of one detector column that pass within a voxel of each z. TAPS = 0 takes their number from `taps`.
template <int TAPS>
DEVICE void gather_rows(Line column, Fan fan, float weight, int taps, int rows,
                        const float (&z)[DEPTH], float (&sum)[DEPTH]) {
  // The first row is found as a share of the way from `low` to the last row, as clamping to [0, 1] is free.
  const float low = -taps - rows / 2, range = rows + taps, per_row = __fdividef(1.0f, range);
  const float density = __fdividef(per_row, fan.step), offset = fmaf(-1.0f - fan.middle, density, (1.0f - low) * per_row);
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const Split first = split_share(saturated_fma(z[k], density, offset), range, low);
    float value = 0.0f;
#pragma unroll
    for (int tap = 0; tap < (TAPS ? TAPS : taps); tap++)
      value = fmaf(hat(fan.z(tap ? first.whole + tap : first.whole) - z[k]), column.read(first, tap), value);
    sum[k] = fmaf(weight, value, sum[k]);
  }
}

// Gathers the rays that touch each voxel from weighted, padded projections. A thread owns DEPTH voxels along z.
// Unless DENSE, a voxel spans at most 1.5 rows, so that three rows of a column are enough.
template <bool DENSE>
DEVICE void adjoint(const float* __restrict__ y, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                    const float4* __restrict__ matrices, float* x, int views, int pad, int rows, int columns, int nz,
                    int ny, int nx, int add) {
  const int j = blockIdx.x, i = blockIdx.y * blockDim.y + threadIdx.y, z0 = blockIdx.z * blockDim.x * DEPTH + threadIdx.x;
  if (i >= nx || z0 >= nz) return;
  const float px = i - nx / 2, py = j - ny / 2;
  const int padded = rows + 2 * pad;
  float z[DEPTH], sum[DEPTH] = {};
#pragma unroll
  for (int k = 0; k < DEPTH; k++) z[k] = z0 + k * (int)blockDim.x - nz / 2;
  y += pad + rows / 2;
  for (int view = 0; view < views; view++, y += (i64)columns * padded, tracks += columns, heights += columns, matrices += 3) {
    const Columns near(matrices, py, px, 0.0f, columns);
#pragma unroll 1
    for (int column = near.first; column <= near.last; column++) {
      const float4 track = tracks[column];
      const float weight = track_weight(track, py, px);
      if (weight == 0.0f) continue;
      const Fan fan(heights[column], plane_of(track, py, px));
      const Line samples(y + (i64)column * padded);
      if (fan.step >= 1.0f) gather_rows<2>(samples, fan, weight, 2, rows, z, sum);
      else if (!DENSE || fan.step >= 2.0f / 3.0f) gather_rows<3>(samples, fan, weight, 3, rows, z, sum);
      else gather_rows<0>(samples, fan, weight, min((int)(2.0f / fan.step) + 1, pad), rows, z, sum);
    }
  }
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const i64 slice = z0 + k * blockDim.x;
    float* voxel = x + (slice * ny + j) * nx + i;
    if (slice < nz) *voxel = add ? *voxel + sum[k] : sum[k];
  }
}

KERNEL upright_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                       const float4* __restrict__ heights, const float4* __restrict__ matrices, float* x, int views,
                       int pad, int rows, int columns, int nz, int ny, int nx, int add) {
  adjoint<false>(y, tracks, heights, matrices, x, views, pad, rows, columns, nz, ny, nx, add);
}

KERNEL dense_adjoint(const float* __restrict__ y, const float4* __restrict__ tracks,
                     const float4* __restrict__ heights, const float4* __restrict__ matrices, float* x, int views,
                     int pad, int rows, int columns, int nz, int ny, int nx, int add) {
  adjoint<true>(y, tracks, heights, matrices, x, views, pad, rows, columns, nz, ny, nx, add);
}
