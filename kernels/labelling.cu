// The discrete methods' steps. A thread owns one voxel.
#include "common.cuh"

const u8 DRAWN = 255;

// Counts the thresholds below each value.
KERNEL classify(const float* __restrict__ x, const float* __restrict__ thresholds, int count, u8* labels, i64 size) {
  const i64 n = element();
  if (n >= size) return;
  int label = 0;
  for (int t = 0; t < count; t++) label += x[n] > thresholds[t];
  labels[n] = label;
}

// Counts the neighbours with another label, and marks the voxels whose 24-bit hash is below `limit`.
KERNEL unlike(const u8* __restrict__ labels, int diagonal, unsigned key, unsigned limit, u8* counts, int nz, int ny,
              int nx) {
  const int x = blockIdx.z * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y, z = blockIdx.x;
  if (x >= nx || y >= ny) return;
  const i64 n = ((i64)z * ny + y) * nx + x;
  int count = 0;
  for (int k = max(z - 1, 0); k < min(z + 2, nz); k++)
    for (int j = max(y - 1, 0); j < min(y + 2, ny); j++)
      for (int i = max(x - 1, 0); i < min(x + 2, nx); i++)
        if (diagonal || (k != z) + (j != y) + (i != x) == 1) count += labels[((i64)k * ny + j) * nx + i] != labels[n];
  unsigned bits = (unsigned)n * 0x9E3779B1u + key;
  bits = (bits ^ (bits >> 16)) * 0x85EBCA6Bu;
  bits = (bits ^ (bits >> 13)) * 0xC2B2AE35u;
  counts[n] = bits >> 8 < limit ? DRAWN : count;
}

// Weighs the 3 x 3 x 3 neighbourhood of each listed voxel. The volume's edge values continue beyond it.
KERNEL smooth(const float* __restrict__ x, const i64* __restrict__ voxels, const float* __restrict__ taps, float* out,
              i64 count, int nz, int ny, int nx) {
  const i64 n = element();
  if (n >= count) return;
  const i64 line = voxels[n] / nx;
  const int i = voxels[n] - line * nx, k = line / ny, j = line - (i64)k * ny;
  float sum = 0.0f;
  for (int dz = -1; dz < 2; dz++)
    for (int dy = -1; dy < 2; dy++) {
      const float* row = x + ((i64)within(k + dz, nz - 1) * ny + within(j + dy, ny - 1)) * nx;
      for (int dx = -1; dx < 2; dx++) sum = fmaf(*taps++, row[within(i + dx, nx - 1)], sum);
    }
  out[n] = sum;
}

// Convolves along one axis, of `length` samples `stride` apart, with 2 * radius + 1 taps. Edge values continue.
KERNEL blur_axis(const float* __restrict__ x, const float* __restrict__ taps, int radius, float* out, i64 size,
                 i64 stride, int length) {
  const i64 n = element();
  if (n >= size) return;
  const int at = n / stride % length;
  float sum = 0.0f;
  for (int d = -radius; d <= radius; d++)
    sum = fmaf(taps[d + radius], x[n + (within(at + d, length - 1) - at) * stride], sum);
  out[n] = sum;
}
