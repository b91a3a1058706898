// Products, inverses and exponentials of matrices, which lie as compiler/program.py says.
#pragma once
#include "block.cuh"

// One thread's tile of out (+)= factor · A B: the rows i and i + 1, and the columns j and j + 1.
// With a symmetry, out = ±out†, and the tile below the diagonal writes its mirror image too.
template <class T> struct Product {
  const T *a, *b;
  T* out;
  int m, k, n, symmetry;
  bool adds;
  Complex<T> factor;

  template <bool COMPLEX> __device__ void tile(int i, int j) const {
    const int rows[2] = {i * k, min(i + 1, m - 1) * k}, columns[2] = {j, min(j + 1, n - 1)};
    Complex<T> sums[2][2] = {};
#pragma unroll 4
    for (int t = 0; t < k; t++)
      for (int r = 0; r < 2; r++)
        for (int c = 0; c < 2; c++) {
          const int left = rows[r] + t, right = t * n + columns[c];
          if (COMPLEX) sums[r][c].add(((const Complex<T>*)a)[left], ((const Complex<T>*)b)[right]);
          else sums[r][c].re += a[left] * b[right];
        }
#pragma unroll
    for (int e = 0; e < 4; e++) {
      const int row = i + e / 2, column = j + e % 2;
      if (row >= m || column >= n || (symmetry && column > row)) continue;
      const int place = row * n + column, mirror = column * n + row;
      if (COMPLEX) {
        Complex<T>*result = as_complex(out), own = sums[e / 2][e % 2] * factor;
        result[place] = own = adds ? own + result[place] : own;
        if (symmetry && column < row) result[mirror] = own.conj() * T(symmetry);
      } else {
        T own = sums[e / 2][e % 2].re * factor.re;
        out[place] = own = adds ? own + out[place] : own;
        if (symmetry && column < row) out[mirror] = own * symmetry;
      }
    }
  }
};

// Invert in place, by Gauss and Jordan. The three numbers after the matrix get log |det| and the
// phase of det. Unless `whole`, only those are wanted. It needs 7n numbers of room.
template <class T> __device__ void invert(T* numbers, int n, bool whole, T* room) {
  Complex<T>*a = as_complex(numbers), *column = as_complex(room), *row = column + n, *top = row + n;
  T* pivots = room + 6 * n;
  Complex<T> phase = {1, 0};
  double log_size = 0;
  for (int k = 0; k < n; k++) {
    int chosen = k;
    T largest = 0;
    for (int i = k; i < n; i++) {
      const T size = fabs(a[i * n + k].re) + fabs(a[i * n + k].im);
      if (size > largest) largest = size, chosen = i;
    }
    const Complex<T> pivot = a[chosen * n + k];
    const T size = hypot(pivot.re, pivot.im), unit = size > 0 ? size : T(1);
    const Complex<T> turn = {pivot.re / unit, pivot.im / unit}, inverse = turn.conj() * (1 / unit);
    phase = phase * turn * T(chosen == k ? 1 : -1), log_size += log(size);
    FOR(j, n) {
      column[j] = a[(j == chosen ? k : j) * n + k];
      row[j] = j == k ? inverse : a[chosen * n + j] * inverse;
      top[j] = a[k * n + j];
      if (j == k) pivots[k] = chosen;
    }
    __syncthreads();
    const int first = whole ? 0 : k + 1, width = n - first;
    FOR(e, width * width) {
      const int i = first + e / width, j = first + e % width;
      const Complex<T> old = j == k ? Complex<T>{0, 0} : i == chosen ? top[j] : a[i * n + j];
      a[i * n + j] = i == k ? row[j] : old - column[i] * row[j];
    }
    __syncthreads();
  }
  FOR(i, whole ? n : 0) {
    Complex<T>* own = a + i * n;
    for (int k = n - 1; k >= 0; k--) {
      const Complex<T> kept = own[k];
      own[k] = own[int(pivots[k])], own[int(pivots[k])] = kept;
    }
    for (int j = 0; j < n && !isfinite(log_size); j++) own[j] = {T(undefined()), T(undefined())};
  }
  FOR(i, 3) numbers[2 * n * n + i] = i == 0 ? T(log_size) : i == 1 ? phase.re : phase.im;
  __syncthreads();
}

// The product of two matrices, each of which is followed by its `derivative` if there is one.
template <class T>
__device__ __noinline__ void multiply(T* a, T* b, T* out, int n, bool derivative, bool adds) {
  const int side = (n + 1) / 2, size = 2 * n * n;
  FOR(t, side * side) {
    for (int term = 0; term < (derivative ? 3 : 1); term++) {
      const T *left = a + size * (term == 2), *right = b + size * (term == 1);
      const Product<T> own = {left, right, out + size * (term > 0), n, n, n, 0, adds || term == 2, {1, 0}};
      own.template tile<true>(t / side * 2, t % side * 2);
    }
  }
  __syncthreads();
}

// The exponential in place, as in kernels/exponential.py. It needs three times its size as room.
template <class T> __device__ void exponentiate(T* a, int n, bool derivative, T* room) {
  const int size = 2 * n * n, count = size * (1 + derivative);
  T *square = room, *sum = room + count, *other = room + 2 * count;
  double norm = 0, scale = 1;
  FOR(i, size) norm += double(a[i]) * a[i];
  int squarings = 0;
  for (norm = total(norm); norm * scale * scale > 1 && squarings < 64; squarings++) scale /= 2;
  FOR(i, count) a[i] *= T(scale + 0 * norm);
  __syncthreads();

  int degree = 1;
  double coefficient = 1;
  for (; coefficient > rounding<T>() * 8 * (degree + 1); degree += 2)
    coefficient /= (degree + 1) * (degree + 2);
  multiply(a, a, square, n, derivative, false);
  for (int power = degree; power > -2 * squarings; power -= 2) {
    if (power > 0) {  // Horner's rule in A², two terms at a time; and then the squarings
      FOR(i, count) other[i] = T(coefficient) * (a[i] + (i < size && i % (2 * n + 2) == 0) * power);
      __syncthreads();
      coefficient *= power * (power - 1);
    }
    if (power < degree) multiply(sum, power > 0 ? square : sum, other, n, derivative, power > 0);
    T* const kept = sum;
    sum = other, other = kept;
  }
  FOR(i, count) a[i] = sum[i];
  __syncthreads();
}
