// The matched pair for any pose of a flat detector.
#include "common.cuh"

// In plane j of its main axis, a ray is at (path.x + path.y j, path.z + path.w j) on the other two. Those are
// (y, x) for the main axis z (0), (x, z) for y (1), and (y, z) for x (2).
struct Ray {
  int axis;
  float4 path;
  float length;
  DEVICE float first(float plane) const { return fmaf(path.y, plane, path.x); }
  DEVICE float second(float plane) const { return fmaf(path.w, plane, path.z); }
};

// A pose is six vectors (z, y, x): the first pixel's point, its step per row and per column, and the same for its
// direction. The voxel's sides and the tie factor follow it. This runs once per ray, in double precision, so
// that the main axis is the one the host would choose.
DEVICE Ray make_ray(const double* __restrict__ pose, int row, int column) {
  double p[3], d[3];
#pragma unroll
  for (int i = 0; i < 3; i++) {
    p[i] = pose[i] + row * pose[3 + i] + column * pose[6 + i];
    d[i] = pose[9 + i] + row * pose[12 + i] + column * pose[15 + i];
  }
  const double tie = pose[21];
  const int axis = fabs(d[0]) > tie * fmax(fabs(d[1]), fabs(d[2])) ? 0 : fabs(d[2]) > tie * fabs(d[1]) ? 2 : 1;
  const double inverse = 1.0 / (axis == 0 ? d[0] : axis == 1 ? d[1] : d[2]);
  const double plane = axis == 0 ? p[0] : axis == 1 ? p[1] : p[2];
  const double da = (axis == 1 ? d[2] : d[1]) * inverse, db = (axis == 0 ? d[2] : d[0]) * inverse;
  const double a = (axis == 1 ? p[2] : p[1]) - da * plane, b = (axis == 0 ? p[2] : p[0]) - db * plane;
  const double lz = d[0] * pose[18], ly = d[1] * pose[19], lx = d[2] * pose[20];
  return {axis, make_float4(a, da, b, db), (float)(sqrt(lz * lz + ly * ly + lx * lx) * fabs(inverse))};
}
const int POSE = 22;

// Sums along the rays through the padded volume (y, x, z). A thread owns one pixel; threadIdx.x runs along the rows.
KERNEL general_forward(const float* __restrict__ volume, const double* __restrict__ poses, float* y, int rows,
                       int columns, int nz, int ny, int nx) {
  const int column = blockIdx.y * blockDim.y + threadIdx.y, row = blockIdx.z * blockDim.x + threadIdx.x;
  if (column >= columns || row >= rows) return;
  const i64 view = blockIdx.x, x_step = nz + 3, y_step = (nx + 3) * x_step;
  const Ray ray = make_ray(poses + view * POSE, row, column);
  const int planes = ray.axis == 0 ? nz : ray.axis == 1 ? ny : nx;
  const Axis one(ray.axis == 1 ? nx : ny), two(ray.axis == 0 ? nx : nz);
  const i64 ahead = ray.axis == 0 ? 1 : ray.axis == 1 ? y_step : x_step, step_one = ray.axis == 1 ? x_step : y_step;
  const int step_two = ray.axis == 0 ? x_step : 1;
  int first = -(planes / 2), stop = planes + first;
  narrow(ray.path.x, ray.path.y, one, first, stop);
  narrow(ray.path.z, ray.path.w, two, first, stop);

  volume += (first + planes / 2 + 1) * ahead + one.origin * step_one + (i64)two.origin * step_two;
  float sum = 0.0f, plane = first;
#pragma unroll 2
  for (int j = first; j < stop; j++, plane += 1.0f, volume += ahead) {
    const Split a = one.locate(ray.first(plane)), b = two.locate(ray.second(plane));
    const float *near = volume + a.index * step_one + (i64)b.index * step_two, *far = near + step_one;
    const float low = fmaf(a.rest, far[0] - near[0], near[0]);
    const float high = fmaf(a.rest, far[step_two] - near[step_two], near[step_two]);
    sum = fmaf(b.rest, high - low, sum + low);
  }
  y[(view * rows + row) * columns + column] = sum * ray.length;
}

// Tabulates each ray's path, and its (value times length, main axis), for the adjoint. A thread owns one pixel.
KERNEL general_table(const float* __restrict__ y, const double* __restrict__ poses, float4* paths, float2* values,
                     i64 size, int rows, int columns) {
  const i64 pixel = element(), line = pixel / columns;
  if (pixel >= size) return;
  const Ray ray = make_ray(poses + line / rows * POSE, line % rows, pixel % columns);
  paths[pixel] = ray.path;
  values[pixel] = make_float2(y[pixel] * ray.length, ray.axis);
}

// The pixels [first, last], along one axis of the detector, whose rays may touch the 2 x 2 x 2 voxels around a point.
// A ray touches a voxel within one voxel on two axes.
DEVICE void span(float4 row, float4 depth, float z, float y, float x, int size, int& first, int& last) {
  const float w = apply(depth, z, y, x), u = __fdividef(apply(row, z, y, x), w);
  const float a = fabsf(fmaf(-u, depth.x, row.x)), b = fabsf(fmaf(-u, depth.y, row.y)), c = fabsf(fmaf(-u, depth.z, row.z));
  const float nearest = fmaxf(w - 1.5f * (fabsf(depth.x) + fabsf(depth.y) + fabsf(depth.z)), 1e-6f * w);
  const float reach = fmaf(1e-6f, fabsf(u) + size, __fdividef(1.5f * (a + b + c) - fminf(a, fminf(b, c)), nearest));
  first = split(clamp(u + 0.5f * (size - 1) - reach, -1.0f, size)).index + 1;
  last = split(clamp(u + 0.5f * (size - 1) + reach, -1.0f, size - 1)).index;
}

// Adds a ray along AXIS to the 2 x 2 x 2 voxels from (pz, py, px) on.
template <int AXIS>
DEVICE void add_ray(Ray ray, float value, float pz, float py, float px, float (&sum)[2][2][2]) {
#pragma unroll
  for (int p = 0; p < 2; p++) {
    const float plane = (AXIS == 0 ? pz : AXIS == 1 ? py : px) + p;
    const float a = ray.first(plane) - (AXIS == 1 ? px : py), b = ray.second(plane) - (AXIS == 0 ? px : pz);
#pragma unroll
    for (int m = 0; m < 2; m++)
#pragma unroll
      for (int n = 0; n < 2; n++) {
        float& own = AXIS == 0 ? sum[p][m][n] : AXIS == 1 ? sum[n][p][m] : sum[n][m][p];
        own = fmaf(hat(a - m) * value, hat(b - n), own);
      }
  }
}

// Gathers the rays that touch each voxel, in the lines of the volume from `top_line` on. A thread owns 2 x 2 x 2 voxels,
// which share the search for their rays.
KERNEL general_adjoint(const float4* __restrict__ paths, const float2* __restrict__ values,
                       const float4* __restrict__ matrices, float* x, int views, int rows, int columns, int nz, int ny,
                       int nx, int add, int top_line) {
  const int i = 2 * (blockIdx.x * blockDim.x + threadIdx.x), j = top_line + 2 * (blockIdx.y * blockDim.y + threadIdx.y);
  const int k = 2 * blockIdx.z;
  if (i >= nx || j >= ny) return;
  const float px = i - nx / 2, py = j - ny / 2, pz = k - nz / 2;
  float sum[2][2][2] = {};
  for (int view = 0; view < views; view++, matrices += 3) {
    int left, right, top, bottom;
    span(matrices[0], matrices[2], pz + 0.5f, py + 0.5f, px + 0.5f, columns, left, right);
    span(matrices[1], matrices[2], pz + 0.5f, py + 0.5f, px + 0.5f, rows, top, bottom);
    for (int row = top; row <= bottom; row++) {
      const i64 line = ((i64)view * rows + row) * columns;
#pragma unroll 1
      for (int column = left; column <= right; column++) {
        const float2 value = values[line + column];
        const Ray ray = {0, paths[line + column], 0.0f};
        if (value.y == 2.0f) add_ray<2>(ray, value.x, pz, py, px, sum);
        else if (value.y == 1.0f) add_ray<1>(ray, value.x, pz, py, px, sum);
        else add_ray<0>(ray, value.x, pz, py, px, sum);
      }
    }
  }
#pragma unroll
  for (int corner = 0; corner < 8; corner++) {
    const int dz = corner / 4, dy = corner / 2 % 2, dx = corner % 2;
    float* voxel = x + ((i64)(k + dz) * ny + j + dy) * nx + i + dx;
    if (k + dz < nz && j + dy < ny && i + dx < nx) *voxel = add ? *voxel + sum[dz][dy][dx] : sum[dz][dy][dx];
  }
}
