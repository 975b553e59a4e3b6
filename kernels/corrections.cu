// From counts to clean line integrals, as preprocess/reference.py defines it. A thread owns one pixel of
// (view, row, column), unless said otherwise. A null array leaves out its correction.
#include "common.cuh"

DEVICE float not_a_number() { return __int_as_float(0x7FC00000); }
DEVICE bool is_finite(float value) { return (__float_as_int(value) & 0x7F800000) != 0x7F800000; }

// Rows are along the grid's x, which alone has room for them, so no thread needs a long division.
DEVICE int column() { return blockIdx.y * blockDim.x + threadIdx.x; }

DEVICE float stored(const u8* counts, int type, i64 n) {
  switch (type) {
    case 0: return counts[n];
    case 1: return ((const signed char*)counts)[n];
    case 2: return ((const unsigned short*)counts)[n];
    case 3: return ((const short*)counts)[n];
    case 4: return ((const unsigned*)counts)[n];
    case 5: return ((const int*)counts)[n];
    default: return ((const float*)counts)[n];
  }
}

KERNEL line_integrals(const u8* __restrict__ counts, int type, float first_mark, const float* __restrict__ flats,
                      int groups, const float* __restrict__ dark, const float* __restrict__ places,
                      const float* __restrict__ shift, float open_beam, int logarithm, int lit_start, int lit_stop,
                      float* out, int rows, int columns) {
  const int view = blockIdx.x / rows, row = blockIdx.x % rows, lit = min(max(column(), lit_start), lit_stop - 1);
  if (column() >= columns) return;
  const i64 pixel = (i64)row * columns + lit, frame = (i64)rows * columns;
  const float floor = dark ? dark[pixel] : 0.0f;
  const float count = stored(counts, type, view * frame + pixel);
  float y = count < first_mark ? count - floor : not_a_number();
  if (flats) {
    const int group = places ? min((int)places[view], groups - 2) : 0;
    float flat = flats[group * frame + pixel];
    if (places) flat += (places[view] - group) * (flats[(group + 1) * frame + pixel] - flat);
    y = flat - floor > 0.0f ? y / (flat - floor) : not_a_number();
  }
  if (logarithm) y = -logf(y / open_beam);
  out[(i64)blockIdx.x * columns + column()] = shift ? y - shift[view] : y;
}

// Takes the offsets from y, and interpolates what is erratic or not finite. Those pixels are counted in each line.
KERNEL mend(const float* __restrict__ y, const float* __restrict__ offsets, const u8* __restrict__ erratic, int* counts,
            float* out, int rows, int columns) {
  const int own = column();
  if (own >= columns) return;
  const i64 line = (i64)blockIdx.x * columns, row = (i64)(blockIdx.x % rows) * columns;
  const auto value = [&](int k) { return offsets ? y[line + k] - offsets[row + k] : y[line + k]; };
  const auto bad = [&](int k) { return !is_finite(y[line + k]) || (erratic && erratic[row + k]); };
  float result = value(own);
  if (bad(own)) {
    if (counts) atomicAdd(counts + blockIdx.x, 1);
    int left = own - 1, right = own + 1;
    while (left >= 0 && bad(left)) left--;
    while (right < columns && bad(right)) right++;
    if (left >= 0 || right < columns) {
      const float a = value(left >= 0 ? left : right), b = value(right < columns ? right : left);
      result = a + (b - a) * (own - left) / (right - left);
    }
  }
  out[line + own] = result;
}

// Neither the least nor the greatest of four values can be the median of five.
DEVICE float median_of_five(float a, float b, float c, float d, float e) {
  const float p = fmaxf(fminf(a, b), fminf(c, d)), q = fminf(fmaxf(a, b), fmaxf(c, d));
  return clamp(e, fminf(p, q), fmaxf(p, q));
}

// The median of five along a row whose ends continue.
template <typename Value>
DEVICE float row_median(Value value, int at, int last) {
  return median_of_five(value(max(at - 2, 0)), value(max(at - 1, 0)), value(at), value(min(at + 1, last)),
                        value(min(at + 2, last)));
}

// A block of 64 threads owns one line of the chosen views, and finds the middle of its steps' sizes, six bits at a time.
KERNEL middle_step(const float* __restrict__ y, const int* __restrict__ chosen, float* out, int rows, int columns) {
  __shared__ int histogram[64];
  const float* line = y + ((i64)chosen[blockIdx.x / rows] * rows + blockIdx.x % rows) * columns;
  int rank = (columns - 1) / 2, found = 0;
  for (int shift = 30; shift >= 0; shift -= 6) {
    histogram[threadIdx.x] = 0;
    __syncthreads();
    for (int k = threadIdx.x; k < columns - 1; k += 64) {
      const int leading = (__float_as_int(line[k + 1] - line[k]) & 0x7FFFFFFF) >> shift;
      if (leading >> 6 == found) atomicAdd(histogram + (leading & 63), 1);
    }
    __syncthreads();
    int digit = 0;
    while (digit < 63 && histogram[digit] <= rank) rank -= histogram[digit++];
    found = found << 6 | digit;
    __syncthreads();
  }
  if (threadIdx.x == 0) out[blockIdx.x] = __int_as_float(found);
}

// The median of a few values in memory, by counting.
DEVICE float median_of(const float* values, int size) {
  float median = values[0];
  for (int i = 0; i < size; i++) {
    int below = 0, equal = 0;
    for (int j = 0; j < size; j++) below += values[j] < values[i], equal += values[j] == values[i];
    if (below <= size / 2 && size / 2 < below + equal) median = values[i];
  }
  return median;
}

// Whether the views on both sides show the spot too, where a steady motion would put it.
DEVICE bool is_followed(const float* y, int views, int view, int row, int own, float median, int reach, int slack,
                        int rows, int columns) {
  const float excess = y[((i64)view * rows + row) * columns + own] - median;
  const auto shows = [&](int other, int i, int j) {
    if (i < 0 || i >= rows || j < 0 || j >= columns) return false;
    const float* line = y + ((i64)other * rows + i) * columns;
    const float beside = line[max(j - 1, 0)] + line[min(j + 1, columns - 1)];
    if (rows >= 7 && i == row && j == own && !((beside - 2.0f * median) / excess > 0.12f)) return false;
    const float left = (line[j] - line[max(j - 4, 0)]) / excess, right = (line[j] - line[min(j + 4, columns - 1)]) / excess;
    return (line[j] - median) / excess > 0.6f || (left + right > 0.6f && fminf(left, right) > 0.1f);
  };
  if (views == 1) return false;
  for (int down = -2; down <= 2; down++)
    for (int right = -reach; right <= reach; right++) {
      if (!shows(view ? view - 1 : 1, row + down, own + right)) continue;
      if (view == 0 || view == views - 1) return true;
      for (int i = -1; i <= 1; i++)
        for (int j = -slack; j <= slack; j++)
          if (shows(view + 1, row - down + i, own - right + j)) return true;
    }
  return false;
}

KERNEL hits(const float* __restrict__ y, int views, const int* __restrict__ chosen, const float* __restrict__ steps,
            float factor, int spot_row, int reach, int slack, float* out, int rows, int columns) {
  const int own = column(), view = chosen[blockIdx.x / rows], row = blockIdx.x % rows, last = columns - 1;
  if (own >= columns) return;
  const float* line = y + ((i64)view * rows + row) * columns;
  const float least = factor * steps[blockIdx.x], pixel = line[own];
  float result = pixel;
  if (max(rows, columns) >= 7) {
    const int stride = rows >= 7 ? columns : 1;
    const float* window = line + (rows >= 7 ? (within(row - 3, rows - 7) - row) * columns + own : within(own - 3, last - 6));
    float v[7];
#pragma unroll
    for (int i = 0; i < 7; i++) {
      v[i] = window[i * stride];
#pragma unroll
      for (int j = i; j > 0; j--) {
        const float low = fminf(v[j - 1], v[j]);
        v[j] = fmaxf(v[j - 1], v[j]), v[j - 1] = low;
      }
    }
    const float excess = pixel - v[3];
    if (fabsf(excess) > least + 2.0f * fminf(v[3] - v[0], v[6] - v[3])) {
      const int size = min(spot_row, last + columns % 2);
      const float along = median_of(line + within(own - size / 2, columns - size), size);
      if ((pixel - along) / excess > 0.5f && !is_followed(y, views, view, row, own, v[3], reach, slack, rows, columns))
        result = v[3];
    }
  }
  out[(i64)blockIdx.x * columns + own] = result;
}

KERNEL group_means(const float* __restrict__ y, const int* __restrict__ ends, float* out, int rows, int columns) {
  if (column() >= columns) return;
  const int first = ends[blockIdx.x / rows], stop = ends[blockIdx.x / rows + 1];
  float sum = 0.0f;
  for (int view = first; view < stop; view++) sum += y[((i64)view * rows + blockIdx.x % rows) * columns + column()];
  out[(i64)blockIdx.x * columns + column()] = sum / (stop - first);
}

// A thread owns one pixel of the detector.
KERNEL unrest(const float* __restrict__ y, const float* __restrict__ offsets, float* out, int views, int rows, int columns) {
  if (column() >= columns) return;
  const i64 row = (i64)blockIdx.x * columns;
  float sum = 0.0f;
  for (int view = 0; view < views; view++) {
    const auto steady = [&](int k) { return y[(i64)view * rows * columns + row + k] - offsets[row + k]; };
    sum += fabsf(steady(column()) - row_median(steady, column(), columns - 1));
  }
  out[row + column()] = sum / views;
}

KERNEL binned(const float* __restrict__ y, int height, int width, int down, int across, float* out, int rows, int columns) {
  if (column() >= columns) return;
  const float* block = y + ((i64)(blockIdx.x / rows) * height + blockIdx.x % rows * down) * width + column() * across;
  float sum = 0.0f;
  for (int i = 0; i < down; i++)
    for (int j = 0; j < across; j++) sum += block[(i64)i * width + j];
  out[(i64)blockIdx.x * columns + column()] = sum / (down * across);
}

KERNEL polynomial(float* y, const float* __restrict__ factors, int count, i64 size) {
  const i64 n = element();
  if (n >= size) return;
  float result = 0.0f;
  for (int k = count - 1; k >= 0; k--) result = (result + factors[k]) * y[n];
  y[n] = result;
}

KERNEL widened(const float* __restrict__ y, const float* __restrict__ fade, int pad, float* out, int columns) {
  if (column() >= columns) return;
  const int width = columns - 2 * pad, own = column() - pad, beyond = max(-own, own + 1 - width);
  const float value = y[(i64)blockIdx.x * width + within(own, width - 1)];
  out[(i64)blockIdx.x * columns + column()] = beyond > 0 ? value * fade[beyond - 1] : value;
}

// Cubic convolution (Keys 1981): the weight of tap k, from 0 to 3, for a place t beyond tap 1.
__device__ __forceinline__ float cubic(int k, float t) {
  const float d = fabsf(t + 1 - k);
  return k == 1 || k == 2 ? (1.5f * d - 2.5f) * d * d + 1 : ((-0.5f * d + 2.5f) * d - 4) * d + 2;
}

KERNEL moved(const float* __restrict__ y, const float* __restrict__ moves, int top, float* out, int rows, int columns) {
  if (column() >= columns) return;
  const int view = blockIdx.x / rows, row = blockIdx.x % rows;
  const float *m = moves + 6 * (i64)view, *frame = y + (i64)view * rows * columns;
  const float down = m[0] + m[1] * (row + top) + m[2] * column(), right = m[3] + m[4] * (row + top) + m[5] * column();
  const float above = floorf(down), left = floorf(right);
  float sum = 0.0f;
  for (int i = 0; i < 4; i++) {
    const float* line = frame + (i64)within(row + (int)above + i - 1, rows - 1) * columns;
    float along = 0.0f;
    for (int j = 0; j < 4; j++) along += cubic(j, right - left) * line[within(column() + (int)left + j - 1, columns - 1)];
    sum += cubic(i, down - above) * along;
  }
  out[(i64)blockIdx.x * columns + column()] = sum;
}
