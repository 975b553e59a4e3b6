// Joseph's sums for an upright detector: cone beam on a circle or a helix.
// z and the rows lie innermost, and threadIdx.x runs along them. So a warp shares one track, reads contiguous
// memory, and does not diverge. Each thread keeps several sums in registers, blockDim.x apart.
#pragma once
#include "tracks.cuh"

const int ROWS = 8;

// The index of a thread's kth row or voxel, of DEPTH.
template <int DEPTH>
DEVICE int depth_index(int k) { return (blockIdx.z * DEPTH + k) * blockDim.x + threadIdx.x; }

// Sums along this thread's rays of one detector column, through the padded volume (y, x, z), without their lengths:
// its share of the planes, for `pool`.
DEVICE void march(const float* __restrict__ volume, float4 track, float4 height, int rows, int nz, int ny, int nx,
                  float (&sum)[ROWS]) {
  const i64 line = (i64)(nx + 3) * (nz + 3);
  const int planes = along_x(track) ? nx : ny;
  const i64 ahead = along_x(track) ? nz + 3 : line, aside = along_x(track) ? line : nz + 3;
  const Axis across(along_x(track) ? ny : nx), up(nz);
  int first = -(planes / 2), stop = planes + first;
  narrow(track.x, track.y, across, first, stop);
  first += threadIdx.z;

  float row[ROWS], plane = first;
#pragma unroll
  for (int k = 0; k < ROWS; k++) row[k] = depth_index<ROWS>(k) - rows / 2;
  volume += (first + planes / 2 + 1) * ahead + across.origin * aside + up.origin;
#pragma unroll 1
  for (int j = first; j < stop; j += blockDim.z, plane += blockDim.z, volume += blockDim.z * ahead) {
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

// Adds the TAPS rows around each z. Two are all if rows are a voxel apart or more, and three if 2/3 of one.
// The row is found as a share of the way through the rows, as clamping to [0, 1] is free. All weights
// follow from its distance, and as none exceeds 1, that clamp serves them too.
template <int TAPS, class Value, int DEPTH>
DEVICE void gather_few(LineOf<Value> column, Fan fan, float weight, int rows, const float (&z)[DEPTH],
                       Value (&sum)[DEPTH]) {
  const float low = -2 - rows / 2, range = rows + 3, per_row = __fdividef(1.0f, range);
  const float density = __fdividef(per_row, fan.step), offset = fmaf(-fan.middle, density, -low * per_row);
  const float beside = fmaf(-weight, fan.step, weight);
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    const float share = saturated_fma(z[k], density, offset);
    const Split row = TAPS == 3 ? round_share(share, range, low) : split_share(share, range, low);
    const float distance = fan.z(row.whole) - z[k];
    if (TAPS == 3) add_weighted(sum[k], saturated_fma(distance, weight, beside), column.read(row, -1));
    add_weighted(sum[k], scaled_hat(distance, weight), column.read(row, 0));
    add_weighted(sum[k], saturated_fma(distance, -weight, beside), column.read(row, 1));
  }
}

// The same for closer rows, of which so many `taps` may lie within a voxel of z.
template <class Value, int DEPTH>
DEVICE void gather_many(LineOf<Value> column, Fan fan, float weight, int taps, int rows, const float (&z)[DEPTH],
                        Value (&sum)[DEPTH]) {
  const float low = -taps - rows / 2, range = rows + taps, per_row = __fdividef(1.0f, range);
  const float density = __fdividef(per_row, fan.step), offset = fmaf(-1.0f - fan.middle, density, (1.0f - low) * per_row);
#pragma unroll 1
  for (int tap = 0; tap < taps; tap++)
#pragma unroll
    for (int k = 0; k < DEPTH; k++) {
      const Split row = split_share(saturated_fma(z[k], density, offset), range, low + tap);
      add_weighted(sum[k], scaled_hat(fan.z(row.whole) - z[k], weight), column.read(row, 0));
    }
}

// Adds the rows of one padded detector column, in the plane of `fan`, to this thread's voxels.
// Unless DENSE, a voxel spans at most 1.5 rows.
template <bool DENSE, class Value, int DEPTH>
DEVICE void gather(const Value* __restrict__ column, Fan fan, float weight, int pad, int rows, const float (&z)[DEPTH],
                   Value (&sum)[DEPTH]) {
  const LineOf<Value> samples(column + (pad + rows / 2));
  // With fewer lanes, a warp holds several columns, and would take both of the first two branches.
  if (blockDim.x == 32 && fan.step >= 1.0f) gather_few<2>(samples, fan, weight, rows, z, sum);
  else if (!DENSE || fan.step >= 2.0f / 3.0f) gather_few<3>(samples, fan, weight, rows, z, sum);
  else gather_many(samples, fan, weight, min((int)(2.0f / fan.step) + 1, pad), rows, z, sum);
}
