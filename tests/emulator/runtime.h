/* What translated kernels need: bit casts, PTX's arithmetic, and the loop over blocks and threads.
   It includes no headers, which keeps each compilation short. */
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef float f32;
typedef double f64;
typedef _Bool pred;
#define INLINE static inline __attribute__((always_inline))

INLINE f32 as_f32(u32 bits) { return (union { u32 bits; f32 value; }){bits}.value; }
INLINE f64 as_f64(u64 bits) { return (union { u64 bits; f64 value; }){bits}.value; }
INLINE u32 bits_f32(f32 value) { return (union { f32 value; u32 bits; }){value}.bits; }
INLINE u64 bits_f64(f64 value) { return (union { f64 value; u64 bits; }){value}.bits; }

/* The .ftz modifier: subnormal numbers become zero. */
INLINE f32 flush(f32 value) { return __builtin_fabsf(value) < 0x1p-126f ? value * 0.0f : value; }

/* The minimum and the maximum ignore a NaN. */
#define MINIMUM(a, b) ((a) < (b) || (b) != (b) ? (a) : (b))
#define MAXIMUM(a, b) ((a) > (b) || (b) != (b) ? (a) : (b))
#define SATURATE(x) ((x) > 0 ? ((x) < 1 ? (x) : 1) : 0)
#define TO_INTEGER(type, x, low, high) ((x) != (x) ? (type)0 : (x) <= (low) ? (type)(low) : (x) >= (high) ? (type)(high) : (type)(x))

/* a + b, rounded down. The error of the nearest sum is found exactly, by Knuth's two-sum. */
INLINE f32 sum_down(f64 a, f64 b) {
  const f64 sum = a + b, part = sum - a, error = (a - (sum - part)) + (b - part);
  const f32 near = sum;
  if (near < sum || (near == sum && error >= 0) || near != near) return near;
  return near == 0 ? -0x1p-149f : as_f32(bits_f32(near) + (near > 0 ? -1 : 1));
}

/* A GPU faults on an access that is not aligned to its size. */
static int fault;
enum { MISALIGNED = 1, CONFLICT = 2 };
INLINE void* aligned(u64 address, u64 size) {
  fault |= (address & (size - 1)) != 0;
  return (void*)address;
}

/* Shared addresses are offsets into this. It is poisoned before each block. */
static u8 shared[49152] __attribute__((aligned(16)));
static u64 exchange[1024];

typedef struct { u32 x, y, z; } Index;
static Index ctaid, ntid, nctaid, places[1024];

/* Two threads conflict if they leave different values in one place, with no barrier between them. The latest
   writers are kept in a table by address. `phase` counts launches, blocks and barriers. */
static struct { u64 address, phase; u32 thread; } writers[1 << 14];
static u64 phase, launch_phase, block_phase;

/* The 32-byte sectors of each warp's nth store to global memory, to count how well its lanes keep together. */
enum { COUNTED = 64 };
static u64 sectors[32][COUNTED][32];
static u32 sector_counts[32][COUNTED], stores_made[1024];
u32 most_sectors, counts_sectors;

static void note_store(u64 address, int changes, u32 thread) {
  const int in_shared = address - (u64)shared < sizeof shared;
  __auto_type last = writers + (address >> 2 ^ address >> 16) % (1 << 14);
  const int other_block = last->phase > launch_phase && last->phase < block_phase && !in_shared;
  if (changes && last->address == address && (other_block || (last->phase == phase && last->thread != thread))) fault |= CONFLICT;
  last->address = address, last->phase = phase, last->thread = thread;
  if (!counts_sectors || in_shared || stores_made[thread] == COUNTED) return;
  const u32 n = stores_made[thread]++;
  u64* seen = sectors[thread / 32][n];
  u32* count = &sector_counts[thread / 32][n];
  for (u32 k = 0; k < *count; k++)
    if (seen[k] == address / 32) return;
  seen[(*count)++] = address / 32;
  most_sectors = MAXIMUM(most_sectors, *count);
}

#define STORE(place, value, thread) { \
    const __typeof__(*(place)) new = (value); \
    note_store((u64)(place), __builtin_memcmp(&new, (place), sizeof new), thread); \
    *(place) = new; }

/* A kernel that synchronises returns at each barrier, and resumes there when called again. */
enum { RUNNING, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
typedef int Kernel(void** arguments, Index tid, u32 thread, void* state);

INLINE void run_block(Kernel kernel, void** arguments, u8* states, u64 state_size, int backwards) {
  const u32 threads = ntid.x * ntid.y * ntid.z;
  if (!state_size) {
    for (u32 n = 0; n < threads; n++) {
      const u32 t = backwards ? threads - 1 - n : n;
      kernel(arguments, places[t], t, 0);
    }
    return;
  }
  u8 status[1024] = {RUNNING};
  for (u32 t = 0; t < threads; t++) *(int*)(states + t * state_size) = 0;
  for (int waiting = 1; waiting;) {
    waiting = 0;
    for (u32 n = 0; n < threads; n += 32)
      for (int again = 1; again; phase += again) {
        const u32 warp = backwards ? (threads - 1) / 32 * 32 - n : n;
        again = 0;
        for (u32 t = warp; t < warp + 32 && t < threads; t++) {
          if (status[t] >= AT_BLOCK_BARRIER) continue;
          status[t] = kernel(arguments, places[t], t, states + t * state_size);
          again |= status[t] == AT_WARP_BARRIER;
        }
      }
    for (u32 t = 0; t < threads; t++)
      if (status[t] == AT_BLOCK_BARRIER) status[t] = RUNNING, waiting = 1;
    phase++;
  }
}

/* `shape` is the grid, the block, the first block to run, the bytes of shared memory, and whether blocks and threads
   run backwards. Returns the faults. */
INLINE int run_grid(Kernel kernel, const u32* shape, void** arguments, void* states, u64 state_size) {
  const int backwards = shape[10];
  nctaid = (Index){shape[0], shape[1], shape[2]};
  ntid = (Index){shape[3], shape[4], shape[5]};
  for (u32 t = 0; t < ntid.x * ntid.y * ntid.z; t++) places[t] = (Index){t % ntid.x, t / ntid.x % ntid.y, t / ntid.x / ntid.y};
  fault = most_sectors = 0;
  launch_phase = phase;
  for (u32 z = shape[8]; z < nctaid.z; z++)
    for (u32 y = shape[7]; y < nctaid.y; y++)
      for (u32 x = shape[6]; x < nctaid.x; x++) {
        ctaid = (Index){x, y, z};
        if (backwards) ctaid = (Index){nctaid.x - 1 - x + shape[6], nctaid.y - 1 - y + shape[7], nctaid.z - 1 - z + shape[8]};
        block_phase = ++phase;
        __builtin_memset(shared, 0xFF, shape[9]);
        if (counts_sectors) __builtin_memset(sector_counts, 0, sizeof sector_counts), __builtin_memset(stores_made, 0, sizeof stores_made);
        run_block(kernel, arguments, states, state_size, backwards);
      }
  return fault;
}
