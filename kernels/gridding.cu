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

// Adds this thread's share of the samples within the kernel's reach of the cell (p, q), in the slices from z0 on.
DEVICE void gather(const float2* __restrict__ samples, const float4* __restrict__ spokes, const int* __restrict__ order,
                   int z0, int slices, int views, int length, float p, float q, const Spreading& bump, int reach,
                   float (&sum)[2 * WIDTH]) {
  // The spokes that pass the cell's square of reach, with some room for rounding.
  const float angle = p > 0.0f ? atanf(q / p) : q > 0.0f ? 1.5708f : -1.5708f;
  const float corner = 1.45f * reach, radius = sqrtf(p * p + q * q);
  const float turn = radius > 2.5f * reach ? corner * rsqrtf(radius * radius - corner * corner) + 1e-4f : 4.0f;
  int first = 0;
  for (int stop = views; first < stop;) {
    const int middle = (first + stop) / 2;
    if (spokes[middle].z < angle - turn) first = middle + 1;
    else stop = middle;
  }
  for (int n = first + threadIdx.z; n < views && spokes[n].z <= angle + turn; n += blockDim.z) {
    const float4 spoke = spokes[n];
    const float square = spoke.x * spoke.x + spoke.y * spoke.y, nearest = (p * spoke.x + q * spoke.y) / square;
    const float along = reach * (fabsf(spoke.x) + fabsf(spoke.y)) / square;
    const int last = fminf(nearest + along, spoke.w - 1.0f);
    for (int k = fmaxf(nearest - along + 1.0f, 0.0f); k <= last; k++) {
      const float weight = bump(fmaf(k, spoke.x, -p)) * bump(fmaf(k, spoke.y, -q));
#pragma unroll
      for (int s = 0; s < WIDTH; s++) {
        const float2 value = samples[((i64)order[n] * slices + min(z0 + s, slices - 1)) * length + k];
        sum[2 * s] = fmaf(weight, value.x, sum[2 * s]), sum[2 * s + 1] = fmaf(weight, value.y, sum[2 * s + 1]);
      }
    }
  }
}

// A thread owns one cell (a, b) in WIDTH slices, from the cell (0, `left`) on. A spoke is (its step along a, its step
// along b, its angle, its number of samples); `order` sorts the spokes by angle.
// Near the origin a cell meets most spokes, and all would wait for its thread. So the cells within `hub` of it are
// left to a launch of their own, in which several threads share each.
KERNEL grid_spokes(const float2* __restrict__ samples, const float4* __restrict__ spokes, const int* __restrict__ order,
                   float2* grid, int slices, int views, int length, int tall, int wide,
                   const float* __restrict__ factors, int reach, int hub, int left) {
  const int b = left + blockIdx.x * blockDim.x + threadIdx.x, a = blockIdx.y * blockDim.y + threadIdx.y;
  const int z0 = blockIdx.z * WIDTH;
  const bool in_hub = a < hub && abs(b - wide / 2) < hub, own = a < tall && b < wide && in_hub == (blockDim.z > 1);
  float sum[2 * WIDTH] = {};
  if (own) gather(samples, spokes, order, z0, slices, views, length, a - reach, b - wide / 2, {factors, reach}, reach, sum);
  pool(sum);
  if (!own || threadIdx.z) return;
#pragma unroll
  for (int s = 0; s < WIDTH; s++)
    if (z0 + s < slices) grid[((i64)(z0 + s) * tall + a) * wide + b] = {sum[2 * s], sum[2 * s + 1]};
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
