// Moves z, or the detector's rows, innermost.
#include "common.cuh"

// target[target_start + sheet, j, i] = source[source_start + sheet, i, j], with strides in floats.
// A block of 32 x 8 threads owns a 32 x 32 tile. It passes through shared memory, so reads and writes are contiguous.
KERNEL transpose(const float* __restrict__ source, i64 source_start, i64 source_sheet, i64 source_line, float* target,
                 i64 target_start, i64 target_sheet, i64 target_line, int rows, int columns) {
  __shared__ float tile[32][33];
  const int top = blockIdx.y * 32, left = blockIdx.z * 32;
  source += blockIdx.x * source_sheet + source_start;
  target += blockIdx.x * target_sheet + target_start;
  for (int k = threadIdx.y; k < 32; k += 8) {
    const int i = top + k, j = left + threadIdx.x;
    if (i < rows && j < columns) tile[k][threadIdx.x] = source[i * source_line + j];
  }
  __syncthreads();
  for (int k = threadIdx.y; k < 32; k += 8) {
    const int i = top + threadIdx.x, j = left + k;
    if (i < rows && j < columns) target[j * target_line + i] = tile[threadIdx.x][k];
  }
}

// The same from (view, row, column) to (view, 1 + column + 2, 1 + row + 1), as pairs: a value, and the step from it to
// the next row's.
KERNEL row_pairs(const float* __restrict__ y, float2* pairs, int rows, int columns) {
  __shared__ float tile[33][33];
  const int top = blockIdx.y * 32, left = blockIdx.z * 32;
  const i64 view = blockIdx.x;
  for (int k = threadIdx.y; k < 33; k += 8) {
    const int i = top + k - 1, j = left + threadIdx.x - 1;
    tile[k][threadIdx.x] = i >= 0 && i < rows && j >= 0 && j < columns ? y[(view * rows + i) * columns + j] : 0.0f;
  }
  __syncthreads();
  for (int k = threadIdx.y; k < 32; k += 8) {
    const int i = top + threadIdx.x, j = left + k;
    const float value = tile[threadIdx.x][k];
    if (i < rows + 2 && j < columns + 3)
      pairs[(view * (columns + 3) + j) * (rows + 2) + i] = {value, tile[threadIdx.x + 1][k] - value};
  }
}
