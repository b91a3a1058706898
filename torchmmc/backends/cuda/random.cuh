// Random numbers by SplitMix64, as in kernels/random.py. Each chain has a stream in each step, and
// each of its numbers has a fixed place there. So no draw depends on the shape of a launch.
#pragma once
#include "block.cuh"

struct Stream {
  typedef unsigned long long State;
  static constexpr State GOLDEN = 0x9E3779B97F4A7C15ULL;
  State state;

  __device__ static State mixed(State z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL;
    return z ^ (z >> 31);
  }
  __device__ static Stream of(Word key, Word step, Word chain) {
    return {mixed(mixed(State(key) + State(step) * GOLDEN) ^ mixed(State(chain + 2) * GOLDEN))};
  }
  // The uniform number in (0, 1) that is so many places ahead.
  __device__ double ahead(int places) const {
    return (double(mixed(state + State(places) * GOLDEN) >> 12) + 0.5) * 0x1p-52;
  }
  __device__ double uniform() {
    state += GOLDEN;
    return ahead(0);
  }
  // Another stream, for one thread to use alone.
  __device__ Stream branch() { return {mixed(~(state += GOLDEN))}; }

  // Normal numbers of this width, by Box and Muller.
  __device__ void fill_normal(double* out, int count, double width) {
    FOR(pair, (count + 1) / 2) {
      const double radius = width * sqrt(-2 * log(ahead(2 * pair + 1)));
      double sine, cosine;
      sincospi(2 * ahead(2 * pair + 2), &sine, &cosine);
      out[2 * pair] = radius * cosine;
      if (2 * pair + 1 < count) out[2 * pair + 1] = radius * sine;
    }
    state += State(count + 1) * GOLDEN;
    __syncthreads();
  }
};
