// What the threads of one block do together. A block works on one chain, or on one matrix.
//
// All threads make every call, with the same arguments. A function that writes to memory ends with
// a barrier, so its results may be read at once and its arguments overwritten. Single numbers are
// not handed about: every thread computes them for itself, and gets the same.
#pragma once
#include "constants.h"  // made by card.py

typedef long long Word;  // every field of a kernel's argument has eight bytes

#define FOR(i, count) for (int i = threadIdx.x; i < int(count); i += blockDim.x)
#define KERNEL(Arguments)                                                                 \
  static_assert(sizeof(Arguments) == 8 * WORDS, "Python gives another number of fields"); \
  extern "C" __global__ void __launch_bounds__(MOST_THREADS)                              \
      kernel(const __grid_constant__ Arguments arguments)

constexpr double PI = 3.141592653589793;
extern __shared__ __align__(16) double shared[];  // the first SUM_ROOM numbers are for `total`

__device__ inline double infinite() { return __longlong_as_double(0x7ff0000000000000LL); }
__device__ inline double undefined() { return __longlong_as_double(0x7ff8000000000000LL); }
template <class T> __device__ constexpr T rounding() { return sizeof(T) == 4 ? 6e-8 : 1.1e-16; }

// A block's two regions of memory: the machine's, and that of its vectors. Each is in shared memory
// if it fits. The sizes count doubles.
struct Regions {
  double* outside;
  Word memory_size, vectors_size;

  __device__ double* own() const {
    return outside + blockIdx.x * (memory_size * !SHARED_MEMORY + vectors_size * !SHARED_VECTORS);
  }
  __device__ double* memory() const { return SHARED_MEMORY ? shared + SUM_ROOM : own(); }
  __device__ double* vectors() const {
    if (SHARED_VECTORS) return shared + SUM_ROOM + memory_size * SHARED_MEMORY;
    return own() + memory_size * !SHARED_MEMORY;
  }
};

// The next so many numbers of a region.
template <class T> __device__ T* take(T*& region, int count) { return (region += count) - count; }

// The sum of one number from each thread.
__device__ inline double total(double own) {
  double* gathered = shared + MOST_THREADS;
  const int width = min(int(blockDim.x), SUM_ROOM - MOST_THREADS);
  shared[threadIdx.x] = own;
  __syncthreads();
  FOR(i, width) {
    double sum = 0;
    for (int k = i; k < int(blockDim.x); k += width) sum += shared[k];
    gathered[i] = sum;
  }
  __syncthreads();
  double sum = 0;
  for (int i = 0; i < width; i++) sum += gathered[i];
  return sum;
}

__device__ inline double dot(const double* one, const double* other, int count) {
  double sum = 0;
  FOR(i, count) sum += one[i] * other[i];
  return total(sum);
}

__device__ inline void copy(const double* source, double* target, int count) {
  FOR(i, count) target[i] = source[i];
  __syncthreads();
}

template <class T> struct alignas(sizeof(T) * (1 + ALIGNED)) Complex {
  T re, im;

  __device__ Complex conj() const { return {re, -im}; }
  __device__ T square() const { return re * re + im * im; }
  __device__ Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  __device__ Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  __device__ Complex operator*(T b) const { return {re * b, im * b}; }
  __device__ Complex operator*(Complex b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  __device__ void add(Complex a, Complex b) {  // four fused operations
    re += a.re * b.re, im += a.re * b.im;
    re -= a.im * b.im, im += a.im * b.re;
  }
};

template <class T> __device__ Complex<T>* as_complex(T* numbers) { return (Complex<T>*)numbers; }
