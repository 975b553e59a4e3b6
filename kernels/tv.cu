// The two fused steps of total variation. A thread owns one voxel. The dual field is (axis, z, y, x), without
// the axis z for a single slice; it stays 0 where a difference would leave the volume.
#include "common.cuh"

// Adds the scaled forward differences of x to the field, and shrinks it to within `limit`:
// as a vector, or component by component.
KERNEL tv_dual(const float* __restrict__ x, float* field, float step_z, float step_y, float step_x, float limit,
               int isotropic, int nz, int ny, int nx) {
  const int i = blockIdx.z * blockDim.x + threadIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y, k = blockIdx.x;
  if (i >= nx || j >= ny) return;
  const i64 slice = (i64)ny * nx, size = slice * nz, n = k * slice + (i64)j * nx + i;
  float* own = field + (nz > 1 ? size : 0) + n;
  float a = k + 1 < nz ? fmaf(step_z, x[n + slice] - x[n], field[n]) : 0.0f;
  float b = j + 1 < ny ? fmaf(step_y, x[n + nx] - x[n], own[0]) : 0.0f;
  float c = i + 1 < nx ? fmaf(step_x, x[n + 1] - x[n], own[size]) : 0.0f;
  if (isotropic) {
    const float length = sqrtf(a * a + b * b + c * c), shrink = length > limit ? limit / length : 1.0f;
    a *= shrink, b *= shrink, c *= shrink;
  } else {
    a = clamp(a, -limit, limit), b = clamp(b, -limit, limit), c = clamp(c, -limit, limit);
  }
  if (nz > 1) field[n] = a;
  own[0] = b;
  own[size] = c;
}

// Adds `change` to `pull`, renews `push`, the field's scaled divergence, and moves x by both, extrapolated.
KERNEL tv_primal(float* x, const float* __restrict__ field, float scale_z, float scale_y, float scale_x, float* push,
                 float* pull, const float* __restrict__ change, float ahead, float step,
                 const u8* __restrict__ free, float low, float high, int nz, int ny, int nx) {
  const int i = blockIdx.z * blockDim.x + threadIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y, k = blockIdx.x;
  if (i >= nx || j >= ny) return;
  const i64 slice = (i64)ny * nx, size = slice * nz, n = k * slice + (i64)j * nx + i;
  if (free && !free[n]) return;
  const float* own = field + (nz > 1 ? size : 0) + n;
  float divergence = scale_y * (own[0] - (j ? own[-nx] : 0.0f)) + scale_x * (own[size] - (i ? own[size - 1] : 0.0f));
  if (nz > 1) divergence += scale_z * (field[n] - (k ? field[n - slice] : 0.0f));
  const float sum = pull[n] + change[n];
  const float value = fmaf(step, fmaf(ahead, change[n], sum) + 2.0f * divergence - push[n], x[n]);
  pull[n] = sum;
  push[n] = divergence;
  x[n] = clipped(value, low, high);
}
