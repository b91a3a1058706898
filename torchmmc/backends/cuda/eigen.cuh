// Eigenvalues and eigenvectors of a Hermitian matrix. Householder's reflections make it tridiagonal,
// as in kernels/eigen.py. Then each thread finds one eigenvalue by bisection; or, if the vectors are
// wanted too, one thread runs the QL method and the others apply its rotations.
#pragma once
#include "block.cuh"

template <class T> struct Eigen {
  int n, stride;
  Complex<T>*v, *p, *tails;  // the last entry of each reflection's vector is its tail
  T *d, *e, *scales;         // the diagonal, the squares beside it, and the s of each 1 − s vv†
  T* a;                      // real parts below the diagonal, and imaginary ones above

  // It needs n (n + 10) numbers of room. An odd stride spreads a column over the banks of memory.
  __device__ Eigen(int n, T* room) : n(n), stride(n | 1) {
    v = as_complex(take(room, 6 * n)), p = v + n, tails = p + n;
    d = take(room, n), e = take(room, n), scales = take(room, n), a = room;
  }
  __device__ Complex<T> at(int i, int j) const {
    const T one = a[i * stride + j], other = a[j * stride + i];
    return {i >= j ? one : other, i > j ? other : i < j ? -one : 0};
  }
  __device__ void set(int i, int j, Complex<T> z) const {  // for i ≥ j
    a[j * stride + i] = z.im, a[i * stride + j] = z.re;
  }

  // A → HAH on the first m rows, for the H that takes v to the last of them.
  __device__ void reflect(int m) const {
    const T tiny = rounding<T>() * rounding<T>();
    T squares = 0;
    for (int i = 0; i < m; i++) squares += v[i].square();
    const T length = sqrt(squares), last = sqrt(v[m - 1].square());
    const T scale = squares > tiny ? 1 / (squares + length * last) : 0;
    const Complex<T> tail = last > tiny ? v[m - 1] * (1 + length / last) : v[m - 1] + Complex<T>{length, 0};
    const auto w = [&](int i) { return i == m - 1 ? tail : v[i]; };
    FOR(i, m) {
      Complex<T> sum = {0, 0};
      for (int j = 0; j < m; j++) sum.add(at(i, j), w(j));
      p[i] = sum * scale;
      if (i == m - 1) e[i] = squares, scales[i] = scale, tails[i] = tail;
    }
    __syncthreads();
    T overlap = 0;
    for (int i = 0; i < m; i++) overlap += (w(i).re * p[i].re + w(i).im * p[i].im) * scale / 2;
    FOR(k, (m + 1) / 2 * (m + 1)) {  // the triangle, folded into a rectangle
      const int row = k / (m + 1), column = k % (m + 1);
      const int i = column <= row ? row : m - 1 - row, j = column <= row ? column : m - column;
      if (column > row && i == row) continue;
      const Complex<T> left = p[i] - w(i) * overlap, right = p[j] - w(j) * overlap;
      set(i, j, at(i, j) - w(i) * right.conj() - left * w(j).conj());
    }
    __syncthreads();
  }

  // Set d and e, in the unit that it returns. That is NaN if the matrix is not finite.
  __device__ T tridiagonalise() const {
    double sum = 0;
    FOR(k, n * n) sum += fabs(a[k / n * stride + k % n]);
    sum = total(sum) / n;
    FOR(k, n * n) a[k / n * stride + k % n] /= sum > 0 ? T(sum) : T(1);
    __syncthreads();
    for (int m = n - 1; m > 0; m--) {
      FOR(j, m) v[j] = at(j, m);
      __syncthreads();
      reflect(m);
    }
    FOR(i, n) d[i] = a[i * stride + i];
    __syncthreads();
    return T(sum + 0 * sum);
  }

  // The ascending eigenvalues, by counting the changes of sign in Sturm's sequence.
  __device__ void values(T* out) const {
    const T unit = tridiagonalise(), tiny = rounding<T>() * rounding<T>();
    FOR(k, n) {
      T reach = 0, x = 0;
      for (int i = 0; i < n; i++) reach += d[i] * d[i] + (i ? 2 * e[i - 1] : 0);
      reach = sqrt(reach);
      for (T share = 1; share > rounding<T>(); share /= 2) {
        int below = 0;
        T q = 1;
        for (int i = 0; i < n; i++) {
          q = d[i] - x - (i ? e[i - 1] / q : 0);
          q = fabs(q) < tiny ? -tiny : q, below += q < 0;
        }
        x += (below > k ? -reach : reach) * share / 2;
      }
      out[k] = x * unit;
    }
    __syncthreads();
  }

  // One thread's sweep of the QL method. It leaves each rotation in v.
  __device__ void sweep(int top) const {
    const T bond = e[top], half = (d[top + 1] - d[top]) / 2, tiny = rounding<T>() * rounding<T>();
    const T shift = d[top] - bond * bond / (half + copysign(sqrt(bond * bond + half * half), half));
    T pivot = d[n - 1] - shift, c = 1, s = 0;
    for (int i = n - 2; i >= top; i--) {
      const T below = fabs(e[i]) < tiny ? tiny : e[i], alpha = d[i] - shift;
      const T g = c * below, h = c * pivot, r = sqrt(below * below + pivot * pivot);
      e[i + 1] = s * r;
      c = pivot / r, s = below / r, v[i] = {c, s};
      pivot = c * alpha - s * g, d[i + 1] = h + s * (c * g + s * alpha) + shift;
    }
    e[top] = s * pivot, d[top] = c * pivot + shift;
  }

  // The eigenvectors in columns, and the ascending eigenvalues. z is room for n² numbers.
  __device__ void vectors(Complex<T>* out, T* eigenvalues, T* z) const {
    const T unit = tridiagonalise();
    FOR(k, n * n) z[k] = k % (n + 1) == 0;
    FOR(i, n - 1) e[i] = sqrt(e[i]);
    __syncthreads();
    for (int top = 0; top < n - 1; top++)
      for (int sweeps = 0; sweeps < 60 && fabs(e[top]) > rounding<T>(); sweeps++) {
        __syncthreads();  // all have read e[top], and applied the last rotations
        if (threadIdx.x == 0) sweep(top);
        __syncthreads();
        FOR(k, n) {
          for (int i = n - 2; i >= top; i--) {
            const T x = z[i * n + k], y = z[(i + 1) * n + k];
            z[i * n + k] = v[i].re * x - v[i].im * y, z[(i + 1) * n + k] = v[i].re * y + v[i].im * x;
          }
        }
      }
    __syncthreads();
    FOR(k, n) {
      int rank = isfinite(unit) ? 0 : k;
      for (int i = 0; i < n && isfinite(unit); i++) rank += d[i] < d[k] || (d[i] == d[k] && i < k);
      eigenvalues[rank] = d[k] * unit;
      undo_reflections(z + k * n, out + rank);
    }
    __syncthreads();
  }

  // One thread takes a real eigenvector back to the matrix's basis, as a column of `out`.
  __device__ void undo_reflections(const T* z, Complex<T>* out) const {
    Complex<T> phase = {1, 0};  // which has made the tridiagonal matrix real
    for (int m = n - 1; m >= 0; m--) {
      out[m * n] = phase * z[m];
      if (m && scales[m - 1] > 0) phase = phase * tails[m - 1] * (-1 / sqrt(tails[m - 1].square()));
    }
    for (int m = 1; m < n; m++) {
      const auto w = [&](int i) { return i == m - 1 ? tails[i] : at(i, m); };
      Complex<T> sum = {0, 0};
      for (int i = 0; i < m; i++) sum.add(w(i).conj(), out[i * n]);
      for (int i = 0; i < m; i++) out[i * n].add(w(i), sum * -scales[m - 1]);
    }
  }
};

// The instruction EIGEN.
template <class T> __device__ void decompose(T* numbers, int n, bool vectors, T* room) {
  const Eigen<T> eigen(n, room);
  FOR(k, n * n) if (k / n >= k % n) eigen.set(k / n, k % n, as_complex(numbers)[k]);
  __syncthreads();
  if (vectors) eigen.vectors(as_complex(numbers), numbers + 2 * n * n, room + n * (n + 10));
  else eigen.values(numbers + 2 * n * n);
}
