// Arithmetic that all kernels share. NVRTC has no standard headers, so none are used.
#pragma once

typedef long long i64;
typedef unsigned char u8;
// With no least number of blocks, the compiler spills registers to reach full occupancy.
#define BLOCKS 3
#define KERNEL extern "C" __global__ void __launch_bounds__(256, BLOCKS)
#define DEVICE __device__ __forceinline__

// This thread's place in a launch of one thread per element.
DEVICE i64 element() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }

// The weight of linear interpolation at a distance: max(0, 1 - |distance|). Written like this it is one machine
// instruction; from C++ it is three, as CuPy compiles with subnormal numbers flushed.
DEVICE float hat(float distance) {
  float size, weight;
  asm("abs.f32 %0, %1;" : "=f"(size) : "f"(distance));
  asm("sub.sat.f32 %0, 0f3F800000, %1;" : "=f"(weight) : "f"(size));
  return weight;
}

// a * b + c, clamped to [0, 1]; likewise one instruction.
DEVICE float saturated_fma(float a, float b, float c) {
  float result;
  asm("fma.rn.sat.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(a), "f"(b), "f"(c));
  return result;
}

// hat(distance) * weight, for a weight of at most 1; likewise.
DEVICE float scaled_hat(float distance, float weight) {
  float size;
  asm("abs.f32 %0, %1;" : "=f"(size) : "f"(distance));
  return saturated_fma(size, -weight, weight);
}

DEVICE float clamp(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

// A position's floor, as an integer and as a float, and the rest. Adding 1.5 * 2^23 while rounding down leaves
// the floor in the low bits, at the full rate of the adder; conversions run at a fraction of it.
const int BIAS = 0x4B400000;
struct Split {
  int index, biased;  // biased = index + BIAS
  float whole, rest;
};
DEVICE Split split(float position) {
  const float shifted = __fadd_rd(position, 12582912.0f), whole = shifted - 12582912.0f;
  return {__float_as_int(shifted) - BIAS, __float_as_int(shifted), whole, position - whole};
}

// The floor of low + share * range, for a whole number `low`. It has no rest.
DEVICE Split split_share(float share, float range, float low) {
  const float shifted = __fmaf_rd(share, range, low + 12582912.0f);
  return {__float_as_int(shifted) - BIAS, __float_as_int(shifted), shifted - 12582912.0f, 0.0f};
}

// The same, rounded to the nearest.
DEVICE Split round_share(float share, float range, float low) {
  const float shifted = __fmaf_rn(share, range, low + 12582912.0f);
  return {__float_as_int(shifted) - BIAS, __float_as_int(shifted), shifted - 12582912.0f, 0.0f};
}

// Positions count from the sample size / 2, which keeps them small and so precise in float32.
// Padded axes have one zero before and two behind, and positions are clamped into that range.
struct Axis {
  float low, high;
  int origin;  // the padded index of position 0
  DEVICE Axis(int size) : low(-1 - size / 2), high(size - size / 2), origin(size / 2 + 1) {}
  DEVICE Split locate(float position) const { return split(clamp(position, low, high)); }
};

// Narrows the planes [first, stop) to those in which start + slope * plane may lie within an axis.
DEVICE void narrow(float start, float slope, const Axis& axis, int& first, int& stop) {
  const float safe = fabsf(slope) < 1e-12f ? 1e-12f : slope;
  const float a = __fdividef(axis.low - 0.5f - start, safe), b = __fdividef(axis.high + 0.5f - start, safe);
  const float begin = clamp(fminf(a, b) - 1.0f, first, stop), end = clamp(fmaxf(a, b) + 2.0f, first, stop);
  // Neighbouring threads read neighbouring memory only while they are in the same plane.
  first += ((int)begin - first) & ~31;
  stop = (int)end;
}

// A line of memory that is read many times. Its address absorbs the bias and is hidden from the optimiser, which
// would otherwise redo the 64-bit arithmetic behind it for every read. So a read costs one multiply-add.
template <class Value>
struct LineOf {
  const Value* start;
  DEVICE LineOf(const Value* zero) : start(zero - BIAS) { asm("" : "+l"(start)); }
  DEVICE Value read(Split at, int offset) const { return __ldg(start + at.biased + offset); }
};
typedef LineOf<float> Line;

// Interpolates between two lines, and along them.
DEVICE float sample(Line near, Line far, float near_weight, float far_weight, Split at, float sum) {
  const float low = fmaf(near_weight, near.read(at, 0), far_weight * far.read(at, 0));
  const float high = fmaf(near_weight, near.read(at, 1), far_weight * far.read(at, 1));
  return fmaf(at.rest, high - low, sum + low);
}

// One row of a view's matrix, applied to the point (z, y, x, 1).
DEVICE float apply(float4 row, float z, float y, float x) {
  return fmaf(row.x, z, fmaf(row.y, y, fmaf(row.z, x, row.w)));
}

// Few rays would leave most of a GPU idle, so the blockDim.z threads of a block may share one, plane by plane.
// This gives the first of them the total of their sums, in a fixed order.
template <int COUNT>
DEVICE void pool(float (&sum)[COUNT]) {
  __shared__ float parts[COUNT][256];
  if (blockDim.z == 1) return;
  const int own = threadIdx.y * blockDim.x + threadIdx.x, layer = blockDim.x * blockDim.y;
#pragma unroll
  for (int k = 0; k < COUNT; k++) parts[k][threadIdx.z * layer + own] = sum[k];
  __syncthreads();
  if (threadIdx.z) return;
#pragma unroll 2
  for (int other = own + layer; other < layer * blockDim.z; other += layer)
#pragma unroll
    for (int k = 0; k < COUNT; k++) sum[k] += parts[k][other];
}

// Where threadIdx.x runs along z or the rows, a thread has DEPTH sums, blockDim.x apart. Stored from there, each lane
// would touch a sector of its own. So they pass through shared memory, and put(z, x, sum) has its lanes along x.
template <int DEPTH, class Put>
DEVICE void turned(const float (&sum)[DEPTH], Put put) {
  __shared__ float tile[2][256 + 32];
  const int thread = threadIdx.y * blockDim.x + threadIdx.x, deep = thread / blockDim.y, across = thread % blockDim.y;
#pragma unroll
  for (int k = 0; k < DEPTH; k++) {
    if (!threadIdx.z) tile[k % 2][threadIdx.x * (blockDim.y + 1) + threadIdx.y] = sum[k];
    __syncthreads();
    if (!threadIdx.z)
      put((blockIdx.z * DEPTH + k) * blockDim.x + deep, blockIdx.y * blockDim.y + across,
          tile[k % 2][deep * (blockDim.y + 1) + across]);
  }
}

// Calls `work<USED>(...)`, where USED of a thread's DEPTH voxels along z cover all that its block has within the `nz`
// slices. So a thin slab is spared the work of the slices that pad it.
#define WITH_DEPTH(nz, work, ...)                                                           \
  {                                                                                         \
    const int lanes = blockDim.x, left = nz - (int)blockIdx.z * DEPTH * lanes;              \
    if (left <= DEPTH / 4 * lanes) work<DEPTH / 4>(__VA_ARGS__);                            \
    else if (left <= DEPTH * 5 / 8 * lanes) work<DEPTH * 5 / 8>(__VA_ARGS__);               \
    else if (left <= DEPTH * 13 / 16 * lanes) work<DEPTH * 13 / 16>(__VA_ARGS__);           \
    else work<DEPTH>(__VA_ARGS__);                                                          \
  }

DEVICE int within(int index, int last) { return min(max(index, 0), last); }

// A NaN stays.
DEVICE float clipped(float value, float low, float high) { return value < low ? low : value > high ? high : value; }

// SART's update of a voxel, from its weighted sum of residuals and the sum of those weights.
DEVICE float updated(float x, float residuals, float weights, float step, float least, float low, float high) {
  return clipped(fmaf(step / fmaxf(weights, least), residuals, x), low, high);
}

// Threads that add to shared pixels add integers, whose sum does not depend on their order, so results repeat
// bit for bit. This is the value of one such unit: no ray sums to more than 2^10 lengths times the norm of x.
DEVICE double unit(const double* square_norm, float longest) { return sqrt(*square_norm) * longest * 0x1p-50; }
DEVICE void add_units(i64* sum, float units) {
  atomicAdd((unsigned long long*)sum, (unsigned long long)__float2ll_rn(units));
}
