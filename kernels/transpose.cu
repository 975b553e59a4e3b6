// Moves z, or the detector's rows, innermost.
#include "common.cuh"

// target[start + sheet, j, i] = source[sheet, i, j], with strides in floats. A block of 32 x 8 threads owns a
// 32 x 32 tile, which passes through shared memory so that both reads and writes are contiguous.
KERNEL transpose(const float* __restrict__ source, i64 source_sheet, i64 source_line, float* target, i64 start,
                 i64 target_sheet, i64 target_line, int rows, int columns) {
  __shared__ float tile[32][33];
  const int top = blockIdx.y * 32, left = blockIdx.z * 32;
  source += blockIdx.x * source_sheet;
  target += blockIdx.x * target_sheet + start;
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
