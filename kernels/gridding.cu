// Gridding for direct Fourier inversion: samples along rays from the origin, onto a Cartesian grid.
#include "common.cuh"

const int WIDTH = 4;  // the slices that share one weight

// The gridding kernel, (1 - (d / 2)^2)^5.
DEVICE float bump(float distance) {
  const float t = fmaxf(fmaf(-0.25f * distance, distance, 1.0f), 0.0f), square = t * t;
  return square * square * t;
}

// A thread owns one cell (a, b) in WIDTH slices, and gathers the samples within two cells of it. A spoke is (its
// step along a, its step along b, its angle, its number of samples); `order` sorts the spokes by angle.
KERNEL grid_spokes(const float2* __restrict__ samples, const float4* __restrict__ spokes, const int* __restrict__ order,
                   float2* grid, int slices, int views, int length, int tall, int wide) {
  const int b = blockIdx.x * blockDim.x + threadIdx.x, a = blockIdx.y * blockDim.y + threadIdx.y;
  if (a >= tall || b >= wide) return;
  const int z0 = blockIdx.z * WIDTH;
  const float p = a - 2, q = b - wide / 2, radius = sqrtf(p * p + q * q);
  // The spokes that pass the cell's square of reach, whose corners are 2.83 from its centre.
  const float angle = p > 0.0f ? atanf(q / p) : q > 0.0f ? 1.5708f : -1.5708f;
  const float reach = radius > 5.0f ? 2.9f * rsqrtf(radius * radius - 8.5f) + 1e-4f : 4.0f;
  int first = 0;
  for (int stop = views; first < stop;) {
    const int middle = (first + stop) / 2;
    if (spokes[middle].z < angle - reach) first = middle + 1;
    else stop = middle;
  }
  float2 sum[WIDTH] = {};
  for (int n = first; n < views && spokes[n].z <= angle + reach; n++) {
    const float4 spoke = spokes[n];
    const float square = spoke.x * spoke.x + spoke.y * spoke.y, nearest = (p * spoke.x + q * spoke.y) / square;
    const float along = 2.0f * (fabsf(spoke.x) + fabsf(spoke.y)) / square;
    const int last = fminf(nearest + along, spoke.w - 1.0f);
    for (int k = fmaxf(nearest - along + 1.0f, 0.0f); k <= last; k++) {
      const float weight = bump(fmaf(k, spoke.x, -p)) * bump(fmaf(k, spoke.y, -q));
#pragma unroll
      for (int s = 0; s < WIDTH; s++) {
        const float2 value = samples[((i64)order[n] * slices + min(z0 + s, slices - 1)) * length + k];
        sum[s].x = fmaf(weight, value.x, sum[s].x), sum[s].y = fmaf(weight, value.y, sum[s].y);
      }
    }
  }
#pragma unroll
  for (int s = 0; s < WIDTH; s++)
    if (z0 + s < slices) grid[((i64)(z0 + s) * tall + a) * wide + b] = sum[s];
}
