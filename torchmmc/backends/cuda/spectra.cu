// The eigenvalues of packed matrices; or packed matrices with given eigenvalues and Haar-distributed
// eigenvectors, as in kernels/spectra.py.
#include "eigen.cuh"
#include "random.cuh"

struct Arguments {
  Regions regions;
  double *packed, *spectra;
  Word count, n, composes, key;
};

KERNEL(Arguments) {
  const int n = arguments.n;
  const Eigen<double> eigen(n, arguments.regions.memory());
  for (Word matrix = blockIdx.x; matrix < arguments.count; matrix += gridDim.x) {
    double *packed = arguments.packed + matrix * n * n, *spectrum = arguments.spectra + matrix * n;
    FOR(k, n * n) {
      const int i = k / n, j = k % n;
      if (i < j) continue;
      if (arguments.composes) eigen.set(i, j, {i == j ? spectrum[i] : 0, 0});
      else eigen.set(i, j, {(packed[k] + packed[j * n + i]) / 2, (packed[k] - packed[j * n + i]) / 2});
    }
    __syncthreads();
    if (!arguments.composes) {
      eigen.values(spectrum);
      continue;
    }
    Stream random = Stream::of(arguments.key, 0, matrix);
    for (int m = 2; m <= n; m++) {
      random.fill_normal(&eigen.v->re, 2 * m, 1);
      eigen.reflect(m);
    }
    FOR(k, n * n) packed[k] = eigen.at(k / n, k % n).re + eigen.at(k / n, k % n).im;
    __syncthreads();
  }
}
