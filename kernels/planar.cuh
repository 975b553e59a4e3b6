// Joseph's sums for one slice and for stacks, where every slice has the same rays.
// Groups of WIDTH slices lie in two padded images with the slices innermost: one by rows, and one by columns,
// so that neighbouring rays read neighbouring memory on either main axis.
#pragma once
#include "tracks.cuh"

template <int WIDTH>
struct alignas(4 * WIDTH) Pixel {
  float slice[WIDTH];
};

// The place of a pixel in the image of group blockIdx.z.
DEVICE i64 padded_place(int line, int across, int lines, int size) {
  return ((i64)blockIdx.z * lines + line) * (size + 3) + across + 1;
}

// Sums along a ray, without its length: this thread's share of the planes, for `pool`.
template <int WIDTH>
DEVICE Pixel<WIDTH> follow(const float* __restrict__ by_rows, const float* __restrict__ by_columns, float4 track, int ny,
                           int nx) {
  const int planes = along_x(track) ? nx : ny, size = along_x(track) ? ny : nx, parts = blockDim.z;
  const Axis across(size);
  int first = -(planes / 2), stop = planes + first;
  narrow(track.x, track.y, across, first, stop);
  first += threadIdx.z;

  const Pixel<WIDTH>* line = (const Pixel<WIDTH>*)(along_x(track) ? by_columns : by_rows);
  line += padded_place(first + planes / 2, size / 2, planes, size);
  Pixel<WIDTH> sum = {};
  float plane = first;
#pragma unroll 4
  for (int left = (stop - first + parts - 1) / parts; left > 0; left--, plane += parts, line += parts * (size + 3)) {
    const Split at = across.locate(crossing(track, plane));
    const Pixel<WIDTH> low = line[at.index], high = line[at.index + 1];
#pragma unroll
    for (int s = 0; s < WIDTH; s++)
      sum.slice[s] = fmaf(at.rest, high.slice[s], fmaf(1.0f - at.rest, low.slice[s], sum.slice[s]));
  }
  return sum;
}
