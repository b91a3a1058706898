// One CUDA source, built for a CPU with a real thread for each thread of a block. The blocks run
// one after the other. As a library it has `launch`; with REPLAY it is a program for sanitisers,
// which reads one launch as simulated_card.py writes it.
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <vector>

using std::abs, std::isfinite, std::isnan, std::max, std::min;
using std::atan2, std::copysign, std::cos, std::erf, std::exp, std::expm1, std::fabs, std::hypot;
using std::log, std::log1p, std::pow, std::sin, std::sqrt, std::tanh;

#define __global__
#define __device__
#define __shared__
#define __grid_constant__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __noinline__

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;
static Index blockDim, gridDim;
static std::atomic<unsigned> arrived, passed;

static void __syncthreads() {
  const unsigned turn = passed.load();
  if (arrived.fetch_add(1) + 1 == blockDim.x) arrived.store(0), passed.store(turn + 1);
  while (passed.load() == turn) sched_yield();
}
static double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
static double rsqrt(double x) { return 1 / sqrt(x); }
static double sinpi(double x) { return sin(M_PI * x); }
static void sincospi(double x, double* sine, double* cosine) { *sine = sinpi(x), *cosine = cos(M_PI * x); }

#include SOURCE

constexpr int MOST_SHARED = 1 << 15, GUARD = 64;
double shared[MOST_SHARED + GUARD];

// It returns 0, or 1 if a block wrote beyond its shared memory. That begins as NaN.
extern "C" int launch(int blocks, int threads, int shared_bytes, const void* fields) {
  Arguments arguments;
  memcpy((void*)&arguments, fields, sizeof arguments);
  gridDim.x = blocks, blockDim.x = threads;
  memset(shared, 0xff, shared_bytes + 8 * GUARD);
  cpu_set_t one;  // on one core a waiting thread hands over at once
  CPU_ZERO(&one);
  CPU_SET(sched_getcpu(), &one);
  std::vector<std::thread> block;
  for (int t = 0; t < threads; t++)
    block.emplace_back([&, t] {
      sched_setaffinity(0, sizeof one, &one);
      for (threadIdx.x = t, blockIdx.x = 0; int(blockIdx.x) < blocks; blockIdx.x++)
        kernel(arguments), __syncthreads();
    });
  for (auto& thread : block) thread.join();
  const unsigned char* beyond = (unsigned char*)shared + shared_bytes;
  return std::count(beyond, beyond + 8 * GUARD, 0xff) != 8 * GUARD;
}

#ifdef REPLAY
static long long word() {
  long long value;
  if (fread(&value, 8, 1, stdin) != 1) exit(2);
  return value;
}

int main() {
  const long long blocks = word(), threads = word(), shared_bytes = word();
  static long long fields[WORDS];
  for (auto& field : fields) {
    const long long bytes = word();  // of an array, or 0 for a number
    field = bytes ? (long long)malloc(bytes) : word();
    if (bytes && fread((void*)field, bytes, 1, stdin) != 1) exit(2);
  }
  return launch(blocks, threads, shared_bytes, fields);
}
#endif
