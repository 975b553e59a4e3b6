// Gridding, for direct Fourier inversion and the Fourier model: between spokes from the origin and a Cartesian grid.
#include "common.cuh"

const int WIDTH = 4;  // the slices that share one weight

const int POWERS = 7;

// The gridding kernel: a sum of the powers 1 to 7 of 1 - (d / reach)^2.
struct Spreading {
  float factor[POWERS], scale;

  __device__ Spreading(const float* factors, int reach) : scale(-1.0f / (reach * reach)) {
#pragma unroll
    for (int n = 0; n < POWERS; n++) factor[n] = factors[n];
  }

  __device__ float operator()(float distance) const {
    const float t = fmaxf(fmaf(scale * distance, distance, 1.0f), 0.0f);
    float value = factor[POWERS - 1];
#pragma unroll
    for (int n = POWERS - 2; n >= 0; n--) value = fmaf(value, t, factor[n]);
    return value * t;
  }
};

// A thread owns one cell (a, b) in WIDTH slices, and gathers the samples within the kernel's reach. A spoke is (its
// step along a, its step along b, its angle, its number of samples); `order` sorts the spokes by angle.
KERNEL grid_spokes(const float2* __restrict__ samples, const float4* __restrict__ spokes, const int* __restrict__ order,
                   float2* grid, int slices, int views, int length, int tall, int wide,
                   const float* __restrict__ factors, int reach) {
  const int b = blockIdx.x * blockDim.x + threadIdx.x, a = blockIdx.y * blockDim.y + threadIdx.y;
  if (a >= tall || b >= wide) return;
  const int z0 = blockIdx.z * WIDTH;
  const Spreading bump(factors, reach);
  const float p = a - reach, q = b - wide / 2, radius = sqrtf(p * p + q * q);
  // The spokes that pass the cell's square of reach, with some room for rounding.
  const float angle = p > 0.0f ? atanf(q / p) : q > 0.0f ? 1.5708f : -1.5708f;
  const float corner = 1.45f * reach;
  const float turn = radius > 2.5f * reach ? corner * rsqrtf(radius * radius - corner * corner) + 1e-4f : 4.0f;
  int first = 0;
  for (int stop = views; first < stop;) {
    const int middle = (first + stop) / 2;
    if (spokes[middle].z < angle - turn) first = middle + 1;
    else stop = middle;
  }
  float2 sum[WIDTH] = {};
  for (int n = first; n < views && spokes[n].z <= angle + turn; n++) {
    const float4 spoke = spokes[n];
    const float square = spoke.x * spoke.x + spoke.y * spoke.y, nearest = (p * spoke.x + q * spoke.y) / square;
    const float along = reach * (fabsf(spoke.x) + fabsf(spoke.y)) / square;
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

// The transpose. A thread owns one sample in WIDTH slices, and interpolates it from the cells in reach. A spoke is as
// above, but they are in the views' order. Samples beyond a spoke's end are 0.
KERNEL read_spokes(const float2* __restrict__ grid, const float4* __restrict__ spokes, float2* samples, int slices,
                   int views, int length, int tall, int wide,
                   const float* __restrict__ factors, int reach) {
  const int k = blockIdx.y * blockDim.x + threadIdx.x, view = blockIdx.x * blockDim.y + threadIdx.y;
  if (k >= length || view >= views) return;
  const int z0 = blockIdx.z * WIDTH;
  const Spreading bump(factors, reach);
  const float4 spoke = spokes[view];
  float2 sum[WIDTH] = {};
  if (k < spoke.w) {
    // Rounding may carry the last sample across a cell's edge, where its weight is 0.
    const int top = min((int)(k * spoke.x) + 1, tall - 2 * reach);
    const int left = min(max((int)floorf(k * spoke.y) + wide / 2 + 1 - reach, 0), wide - 2 * reach);
    for (int a = top; a < top + 2 * reach; a++) {
      const float down = bump(fmaf(k, spoke.x, reach - a));
      for (int j = 0; j < 2 * reach; j++) {
        const float weight = down * bump(fmaf(k, spoke.y, wide / 2 - left - j));
#pragma unroll
        for (int s = 0; s < WIDTH; s++) {
          const float2 value = grid[((i64)min(z0 + s, slices - 1) * tall + a) * wide + left + j];
          sum[s].x = fmaf(weight, value.x, sum[s].x), sum[s].y = fmaf(weight, value.y, sum[s].y);
        }
      }
    }
  }
#pragma unroll
  for (int s = 0; s < WIDTH; s++)
    if (z0 + s < slices) samples[((i64)view * slices + z0 + s) * length + k] = sum[s];
}
