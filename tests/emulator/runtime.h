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
INLINE void* aligned(u64 address, u64 size) {
  fault |= (address & (size - 1)) != 0;
  return (void*)address;
}

/* Shared addresses are offsets into this. It is poisoned before each block. */
static u8 shared[49152] __attribute__((aligned(16)));
static u64 exchange[1024];

typedef struct { u32 x, y, z; } Index;
static Index ctaid, ntid, nctaid;

/* A kernel that synchronises returns at each barrier, and resumes there when called again. */
enum { RUNNING, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
typedef int Kernel(void** arguments, Index tid, u32 thread, void* state);

INLINE void run_block(Kernel kernel, void** arguments, u8* states, u64 state_size) {
  const u32 threads = ntid.x * ntid.y * ntid.z;
  if (!state_size) {
    u32 thread = 0;
    for (u32 z = 0; z < ntid.z; z++)
      for (u32 y = 0; y < ntid.y; y++)
        for (u32 x = 0; x < ntid.x; x++) kernel(arguments, (Index){x, y, z}, thread++, 0);
    return;
  }
  u8 status[1024] = {RUNNING};
  for (u32 t = 0; t < threads; t++) *(int*)(states + t * state_size) = 0;
  for (int waiting = 1; waiting;) {
    waiting = 0;
    /* Warps run from the last to the first, so that a missing barrier is likely to read poison. */
    for (s32 warp = (threads - 1) / 32 * 32; warp >= 0; warp -= 32)
      for (int again = 1; again;) {
        again = 0;
        for (u32 t = warp; t < warp + 32 && t < threads; t++) {
          if (status[t] >= AT_BLOCK_BARRIER) continue;
          const Index tid = {t % ntid.x, t / ntid.x % ntid.y, t / ntid.x / ntid.y};
          status[t] = kernel(arguments, tid, t, states + t * state_size);
          again |= status[t] == AT_WARP_BARRIER;
        }
      }
    for (u32 t = 0; t < threads; t++)
      if (status[t] == AT_BLOCK_BARRIER) status[t] = RUNNING, waiting = 1;
  }
}

/* `shape` is the grid, the block, the first block to run, and the bytes of shared memory. Returns 1 after a fault. */
INLINE int run_grid(Kernel kernel, const u32* shape, void** arguments, void* states, u64 state_size) {
  nctaid = (Index){shape[0], shape[1], shape[2]};
  ntid = (Index){shape[3], shape[4], shape[5]};
  fault = 0;
  for (ctaid.z = shape[8]; ctaid.z < nctaid.z; ctaid.z++)
    for (ctaid.y = shape[7]; ctaid.y < nctaid.y; ctaid.y++)
      for (ctaid.x = shape[6]; ctaid.x < nctaid.x; ctaid.x++) {
        __builtin_memset(shared, 0xFF, shape[9]);
        run_block(kernel, arguments, states, state_size);
      }
  return fault;
}
