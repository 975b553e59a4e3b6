// The solvers' fused steps. A thread owns one element, unless said otherwise. A null array counts as 1.
#include "common.cuh"

// A factor is a number from the host times one that an earlier kernel left on the device.
DEVICE double factor(double number, const double* kept) { return kept ? number * *kept : number; }

// Sums one value from each of a block's 256 threads, in a fixed order, into sums[blockIdx.x].
DEVICE void reduce(double value, double* sums) {
  __shared__ double shared[256];
  shared[threadIdx.x] = value;
  for (int width = 16; width > 0; width /= 16) {
    __syncthreads();
    if (threadIdx.x < width) {
      for (int k = 1; k < 16; k++) value += shared[threadIdx.x + k * width];
      shared[threadIdx.x] = value;
    }
  }
  if (threadIdx.x == 0) sums[blockIdx.x] = value;
}

// A block owns one partial sum of a * b.
KERNEL dot(const float* __restrict__ a, const float* __restrict__ b, double* sums, i64 size) {
  double sum = 0.0;
  for (i64 n = element(); n < size; n += (i64)gridDim.x * blockDim.x) sum = fma((double)a[n], (double)b[n], sum);
  reduce(sum, sums);
}

// One block adds up the partial sums.
KERNEL total(const double* __restrict__ parts, double* sum, int size) {
  double own = 0.0;
  for (int n = threadIdx.x; n < size; n += blockDim.x) own += parts[n];
  reduce(own, sum);
}

// One thread divides two factors, and gives 0 for a divisor of 0.
KERNEL ratio(double top, const double* top_kept, double bottom, const double* bottom_kept, double* out) {
  const double divisor = factor(bottom, bottom_kept);
  *out = divisor != 0.0 ? factor(top, top_kept) / divisor : 0.0;
}

// x = a x + b y
KERNEL combine(float* x, double a, const double* a_kept, double b, const double* b_kept, const float* y, i64 size) {
  const i64 n = element();
  if (n < size) x[n] = factor(a, a_kept) * x[n] + factor(b, b_kept) * y[n];
}

// r = weights (y - r)
KERNEL residual(float* r, const float* __restrict__ y, const float* __restrict__ weights, i64 size) {
  const i64 n = element();
  if (n < size) r[n] = (y[n] - r[n]) * (weights ? weights[n] : 1.0f);
}

// x = clip(x + step scale g). A NaN stays, so that it is noticed.
KERNEL descend(float* x, const float* __restrict__ g, const float* __restrict__ scale, float step, float low,
               float high, i64 size) {
  const i64 n = element();
  if (n >= size) return;
  const float value = fmaf(scale ? step * scale[n] : step, g[n], x[n]);
  x[n] = clipped(value, low, high);
}
