// Metropolis updates of ascending angles, as in kernels/angles.py. One thread makes them.
#pragma once
#include "random.cuh"

// What two angles add to the action, besides their repulsion: a table, or some waves.
struct Pairs {
  const double *table, *waves;
  int points, harmonics, n;
  double frequency;

  __device__ double at(int i, int j, double difference) const {
    double sum = 0;
    if (points) {
      const double place = fabs(difference) / (2 * PI) * (points - 1);
      const int k = min(int(place), points - 2);
      sum = table[k] + (place - k) * (table[k + 1] - table[k]);
    }
    for (int h = 0; h < harmonics; h++) {
      const double* wave = waves + 2 * ((h * n + i) * n + j);
      double sine, cosine;
      sincospi((h + 1) * frequency * difference / PI, &sine, &cosine);
      sum += wave[0] * cosine - wave[1] * sine;
    }
    return sum;
  }
};

__device__ inline bool allowed(const double* angles, int n, bool widest_outside) {
  const double outside = 2 * PI - angles[n - 1] + angles[0];
  for (int i = 0; i < n - 1; i++) {
    const double gap = angles[i + 1] - angles[i];
    if (!(gap > 0) || (widest_outside && gap > outside)) return false;
  }
  return outside > 0;
}

// z → (z + b)/(1 + b̄z) for z = exp(iα), which −b undoes. It returns the log Jacobian.
__device__ inline double draw_together(const double* old, double* fresh, int n, double size, Stream& random) {
  const double b = fmin(size, 0.5) * random.uniform(), towards = 2 * random.uniform();
  double sum = 0, sine, cosine;
  for (int i = 0; i < n; i++) {
    sincospi(old[i] / PI - towards, &sine, &cosine);
    const double x = 1 + b * cosine, y = b * sine;
    fresh[i] = old[i] - 2 * atan2(y, x);
    sum += log((1 - b * b) / (x * x + y * y));
  }
  return sum;
}

enum { CHANGE, SHARE, LAST, FINDINGS };

// Update the angles in place. `found` gets the CHANGE of the pairs' terms, the SHARE of the updates
// that was accepted, and the LAST verdict.
__device__ __noinline__ void update(double* angles, double* fresh, Pairs pairs, double width, int count,
                                    bool widest_outside, Stream random, double* found) {
  const int n = pairs.n;
  double change = 0, accepted = 0, last = 0;
  for (int k = 0; k < count; k++) {
    const int only = int(random.uniform() * (n + 1)) - 1;
    double log_ratio = 0, terms = 0;
    if (only < 0) log_ratio = draw_together(angles, fresh, n, width / 2, random);
    for (int i = 0; i < n && only >= 0; i++) fresh[i] = angles[i];
    if (only >= 0) fresh[only] += width * (2 * random.uniform() - 1);
    last = 0;
    if (!allowed(fresh, n, widest_outside)) continue;
    for (int i = max(only, 0); i < (only < 0 ? n : only + 1); i++)
      for (int j = 0; j < (only < 0 ? i : n); j++) {
        if (j == i) continue;
        const double before = angles[i] - angles[j], after = fresh[i] - fresh[j];
        terms += pairs.at(i, j, after) - pairs.at(i, j, before);
        log_ratio += 2 * log(sinpi(after / (2 * PI)) / sinpi(before / (2 * PI)));
      }
    if (!(log(random.uniform()) < log_ratio - terms)) continue;
    for (int i = 0; i < n; i++) angles[i] = fresh[i];
    change += terms, accepted++, last = 1;
  }
  const double middle = (angles[0] + angles[n - 1]) / 2;  // S does not see it
  for (int i = 0; i < n; i++) angles[i] -= middle;
  found[CHANGE] = change, found[SHARE] = accepted / count, found[LAST] = last;
}
