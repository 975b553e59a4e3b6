// Joseph's weights for beams whose rays are tabulated by their track, the ray as seen from above.
// Forward, adjoint and masked kernels all take their positions from here, so their weights agree.
#pragma once
#include "common.cuh"

// A track is (start, slope, length between planes, 1 if its main axis is x and 0 if y).
DEVICE bool along_x(float4 track) { return track.w != 0.0f; }
DEVICE float crossing(float4 track, float plane) { return fmaf(track.y, plane, track.x); }
DEVICE float plane_of(float4 track, float y, float x) { return along_x(track) ? x : y; }
DEVICE float track_weight(float4 track, float y, float x) {
  return hat(crossing(track, plane_of(track, y, x)) - (along_x(track) ? y : x));
}

// The rows of an upright detector's column, in one plane. A height is (a, b, c, d): z = a + b j + row (c + d j).
struct Fan {
  float middle, step;
  DEVICE Fan(float4 height, float plane)
      : middle(fmaf(height.y, plane, height.x)), step(fmaf(height.w, plane, height.z)) {}
  DEVICE float z(float row) const { return fmaf(row, step, middle); }
};

// The length between planes of an upright detector's ray.
DEVICE float ray_length(float4 track, float4 height, float row, float voxel_height) {
  const float rise = fmaf(height.w, row, height.y) * voxel_height / track.z;
  return track.z * sqrtf(fmaf(rise, rise, 1.0f));
}

// The columns [first, last] whose tracks may pass within one voxel of a box around (y, x), which reaches `tall` along
// y and `wide` along x. The view's matrix has three rows.
struct Columns {
  int first, last;
  static DEVICE float spread(float per_y, float per_x, float tall, float wide) {
    const float own = fmaxf(fabsf(per_y), fabsf(per_x));
    return tall + wide == 0.0f ? own : fmaf(tall, fabsf(per_y), fmaf(wide, fabsf(per_x), own));
  }
  DEVICE Columns(const float4* __restrict__ matrix, float y, float x, float bend, int columns, float tall = 0.0f,
                 float wide = 0.0f) {
    const float4 across = matrix[0], depth = matrix[2];
    const float w = apply(depth, 0.0f, y, x);
    float u = __fdividef(apply(across, 0.0f, y, x), w);
    const float change = spread(fmaf(-u, depth.y, across.y), fmaf(-u, depth.z, across.z), tall, wide);
    const float nearest = fmaxf(w - spread(depth.y, depth.z, tall, wide), 1e-6f * w);
    const float reach = fmaf(1e-6f, fabsf(u) + columns, __fdividef(change, nearest));
    if (bend != 0.0f) u = atanf(u * bend) / bend;
    u += 0.5f * (columns - 1);
    first = split(clamp(u - reach, -1.0f, columns)).index + 1;
    last = split(clamp(u + reach, -1.0f, columns - 1)).index;
  }
};
