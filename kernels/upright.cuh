// Joseph's sums for an upright detector: cone beam on a circle or a helix.
// z and the rows lie innermost, and threadIdx.x runs along them. So a warp shares one track, reads contiguous
// memory, and does not diverge. Each thread keeps several sums in registers, blockDim.x apart.
#pragma once
#include "tracks.cuh"

const int ROWS = 8;

// The index of a thread's kth row or voxel, of DEPTH.
template <int DEPTH>
DEVICE int depth_index(int k) { return (blockIdx.z * DEPTH + k) * blockDim.x + threadIdx.x; }

// Sums along this thread's rays of one detector column, through the padded volume (y, x, z), without their lengths.
DEVICE void march(const float* __restrict__ volume, float4 track, float4 height, int rows, int nz, int ny, int nx,
                  float (&sum)[ROWS]) {
  const i64 line = (i64)(nx + 3) * (nz + 3);
  const int planes = along_x(track) ? nx : ny;
  const i64 ahead = along_x(track) ? nz + 3 : line, aside = along_x(track) ? line : nz + 3;
  const Axis across(along_x(track) ? ny : nx), up(nz);
  int first = -(planes / 2), stop = planes + first;
  narrow(track.x, track.y, across, first, stop);

  float row[ROWS], plane = first;
#pragma unroll
  for (int k = 0; k < ROWS; k++) row[k] = depth_index<ROWS>(k) - rows / 2;
  volume += (first + planes / 2 + 1) * ahead + across.origin * aside + up.origin;
#pragma unroll 1
  for (int j = first; j < stop; j++, plane += 1.0f, volume += ahead) {
    const Split at = across.locate(crossing(track, plane));
    const float* voxels = volume + at.index * aside;
    const Line near(voxels), far(voxels + aside);
    const Fan fan(height, plane);
#pragma unroll
    for (int k = 0; k < ROWS; k++) sum[k] = sample(near, far, 1.0f - at.rest, at.rest, up.locate(fan.z(row[k])), sum[k]);
  }
}

DEVICE void add_weighted(float& sum, float weight, float value) { sum = fmaf(weight, value, sum); }
DEVICE void add_weighted(float2& sum, float weight, float2 value) {
  add_weighted(sum.x, weight, value.x), add_weighted(sum.y, weight, value.y);
}

// Adds the row nearest to each z and the two beside it, which is all if rows are 2/3 of a voxel apart or more.
// The row is found as a share of the way through the rows, as clamping to [0, 1] is free. All three weights
// follow from its distance, and as none exceeds 1, that clamp serves them too.
template <class Value, int DEPTH>
DEVICE void gather_three(LineOf<Value> column, Fan fan, float weight, int rows, const float (&z)[DEPTH],
                         Value (&sum)[DEPTH]) {
  const float low = -2 - rows / 2, range = rows + 3, per_row = __fdividef(1.0f, range);
  const float density = __fdividef(per_row, fan.step), offset = fmaf(-fan.middle, density, -low * per_row);
  const float beside = fmaf(-weight, fan.step, weight);
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const Split nearest = round_share(saturated_fma(z[k], density, offset), range, low);
    const float distance = fan.z(nearest.whole) - z[k];
    add_weighted(sum[k], saturated_fma(distance, weight, beside), column.read(nearest, -1));
    add_weighted(sum[k], scaled_hat(distance, weight), column.read(nearest, 0));
    add_weighted(sum[k], saturated_fma(distance, -weight, beside), column.read(nearest, 1));
  }
}

// The same for closer rows, of which so many `taps` may lie within a voxel of z.
template <class Value, int DEPTH>
DEVICE void gather_many(LineOf<Value> column, Fan fan, float weight, int taps, int rows, const float (&z)[DEPTH],
                        Value (&sum)[DEPTH]) {
  const float low = -taps - rows / 2, range = rows + taps, per_row = __fdividef(1.0f, range);
  const float density = __fdividef(per_row, fan.step), offset = fmaf(-1.0f - fan.middle, density, (1.0f - low) * per_row);
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const Split first = split_share(saturated_fma(z[k], density, offset), range, low);
#pragma unroll 1
    for (int tap = 0; tap < taps; tap++)
      add_weighted(sum[k], scaled_hat(fan.z(first.whole + tap) - z[k], weight), column.read(first, tap));
  }
}

// Adds the rays of one view, (column, padded row), that touch this thread's voxels at (py, px).
// Unless DENSE, a voxel spans at most 1.5 rows.
template <bool DENSE, class Value, int DEPTH>
DEVICE void gather(const Value* __restrict__ y, const float4* __restrict__ tracks, const float4* __restrict__ heights,
                   const float4* __restrict__ matrix, float py, float px, int pad, int rows, int columns,
                   const float (&z)[DEPTH], Value (&sum)[DEPTH]) {
  const Columns near(matrix, py, px, 0.0f, columns);
#pragma unroll 1
  for (int column = near.first; column <= near.last; column++) {
    const float4 track = tracks[column];
    const float weight = track_weight(track, py, px);
    const Fan fan(heights[column], plane_of(track, py, px));
    const LineOf<Value> samples(y + (i64)column * (rows + 2 * pad) + (pad + rows / 2));
    if (!DENSE || fan.step >= 2.0f / 3.0f) gather_three(samples, fan, weight, rows, z, sum);
    else gather_many(samples, fan, weight, min((int)(2.0f / fan.step) + 1, pad), rows, z, sum);
  }
}
