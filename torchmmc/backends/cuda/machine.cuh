// The machine that runs a program of compiler/program.py. It is the same for all actions.
//
// The threads share out the tasks of a level, which tables.py has listed: a row of a sum or of a
// function, or a tile of a product. All of them together then do its other lines, one by one.
#pragma once
#include "eigen.cuh"
#include "matrices.cuh"

#define USES(kind) (KINDS >> (kind) & 1)  // the others are not compiled

template <class T> __device__ T function(int name, T a, T b, T c) {
  switch (name) {
    case SELECT: return a > 0 ? b : c;
    case LESS: return a < b;
    case DIVIDE: return a / b;
    case SQRT: case NORM: return sqrt(a);
    case HYPOT: return hypot(a, b);
    case EQUAL: return a == b;
    case MAXIMUM: return a > b || isnan(a) ? a : b;
    case POWER: return pow(a, b);
    case ATAN2: return atan2(a, b);
    case EXP: return exp(a);
    case EXPM1: return expm1(a);
    case LOG: return log(a);
    case LOG1P: return log1p(a);
    case SIN: return sin(a);
    case COS: return cos(a);
    case TANH: return tanh(a);
    default: return erf(a);
  }
}

// The gradient of the repulsion by one eigenvalue, with its sum in the precision Sum.
template <class Sum, class T> __device__ T push(const T* x, int n, int i) {
  const T scale = 1 / (fabs(x[n - 1] - x[0]) + T(1e-300));
  Sum sum = 0;
  for (int j = 0; j < n; j++) sum += j == i ? 0 : 1 / Sum((x[i] - x[j]) * scale);
  return 2 * scale * sum;
}

template <class T> __device__ void repel(const T* x, int n, T* out) {
  double sum = 0;
  FOR(k, n * n) if (k / n > k % n) sum += log(fabs(x[k / n] - x[k % n]));
  sum = total(sum);
  if (threadIdx.x == 0) *out = 2 * sum;
  __syncthreads();
}

template <class T> struct Program {
  const int *code, *levels, *tasks, *wholes;
  const unsigned* indices;  // those of a line lie term by term, so that a warp reads them at once
  const T* weights;
  Word level_count, size, spare, output, inputs;

  __device__ void task(const int* line, int item, T* v) const {
    if (line[0] == SUM) {
      const int rows = line[1];
      const unsigned* own = indices + line[4] + item;
      const unsigned* index = own + rows;
      const T* weight = weights + line[5] + item;
      T sum = 0;
#pragma unroll 2
      for (int t = 0; t < line[2]; t++, index += rows, weight += rows) sum += *weight * v[*index];
#pragma unroll 2
      for (int t = 0; t < line[3]; t++, index += 2 * rows, weight += rows)
        sum += *weight * v[index[0]] * v[index[rows]];
      v[*own] = sum;
    } else if (USES(PRODUCT) && line[0] == PRODUCT) {
      const Complex<T> factor = {weights[line[10]], weights[line[10] + 1]};
      const Product<T> product = {v + line[1], v + line[2], v + line[3], line[4], line[5],
                                  line[6],     line[8],     line[9] != 0, factor};
      if (line[7] == 2) product.template tile<true>(item >> 16, item & 0xffff);
      else product.template tile<false>(item >> 16, item & 0xffff);
    } else if (USES(FUNCTION) && line[0] == FUNCTION) {
      const int rows = line[1];
      const unsigned* own = indices + line[3] + item;
      v[*own] = function(line[2], v[own[rows]], v[own[2 * rows]], v[own[3 * rows]]);
    } else if (USES(REPULSION)) {
      const T* x = v + line[1];
      v[line[2] + item] = line[4] == 2 ? push<float>(x, line[3], item) : push<T>(x, line[3], item);
    }
  }

  __device__ void whole(const int* line, T* v) const {
    T *first = v + line[1], *room = v + spare;
    if (USES(INVERSE) && line[0] == INVERSE) invert(first, line[2], line[3], room);
    if (USES(EIGEN) && line[0] == EIGEN) decompose(first, line[2], line[3], room);
    if (USES(EXPONENTIAL) && line[0] == EXPONENTIAL) exponentiate(first, line[2], line[3], room);
    if (USES(REPULSION) && line[0] == REPULSION) repel(first, line[3], v + line[2]);
  }

  // The inputs and the results, in one of the copies of the memory.
  __device__ T* input(double* memory, int copy = 0) const { return (T*)memory + copy * int(size) + 1; }
  __device__ T* result(double* memory, int copy = 0) const { return input(memory, copy) - 1 + output; }

  // Run so many copies at once. It begins with a barrier, so the inputs need none.
  __device__ void execute(double* memory, int copies = 1) const {
    FOR(copy, copies) input(memory, copy)[-1] = 1;
    __syncthreads();
    for (const int* level = levels; level < levels + 2 * level_count; level += 2) {
      const int count = level[2] - level[0];
      FOR(k, count * copies) {
        const int copy = copies > 1 ? k / count : 0, *own = tasks + 2 * (level[0] + k - copy * count);
        task(code + LINE * own[0], own[1], input(memory, copy) - 1);
      }
      for (int k = level[1]; k < level[3]; k++)
        for (int copy = 0; copy < copies; copy++) whole(code + LINE * wholes[k], input(memory, copy) - 1);
      __syncthreads();  // between two levels
    }
  }
};
