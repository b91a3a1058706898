// The layout of matrices on a thermal circle, whose coordinates are the modes of all sites. The
// machine has a copy of its memory for each of several sites. kernels/sites.py is the same for a CPU.
#pragma once
#include "angles.cuh"
#include "flow.cuh"

struct Own {
  const double* circle;  // (sites, 2): the cosine and the sine of 2πk/sites
  const bool* traceless;
  const double *angles, *mass_terms, *path, *free, *widths;
  const Word* updates;
  double spring, harmonics[2];
  Word copies, points, sweeps, tests;
};

struct Layout : Flow {
  enum { ANGLES = 1, HOLONOMY };  // the records of the two moves of the angles
  const Own& own;
  static constexpr int n = MATRIX_SIZE, matrices = MATRICES, entries = matrices * n * n;
  const int sites;
  double *gradient, *by_site, *stiffness, *old_stiffness, *waves, *angles, *old_angles, *fresh, *found;
  const double* mass_terms;
  double s;  // the chain's place on the path of a weighing

  __device__ Layout(const Common& common, const Own& own)
      : Flow(common), own(own), sites(common.sites) {
    gradient = take(room, size), by_site = take(room, size), waves = take(room, 4 * n * n);
    stiffness = take(room, sites * n * n), old_stiffness = take(room, sites * n * n);
    angles = take(room, n), old_angles = take(room, n), fresh = take(room, n), found = room;
  }

  // For an entry of a vector: the place of its K, and the number of its matrix.
  __device__ int mode(int k) const { return k / entries * n * n + k % (n * n); }
  __device__ int matrix(int k) const { return k % entries / (n * n); }
  // 1/σ² of an entry.
  __device__ double mass(int k, const double* stiffnesses) const {
    return stiffnesses[mode(k)] + mass_terms[matrix(k)];
  }

  __device__ void whiten() {
    FOR(k, sites * n * n) {
      const int frequency = k / (n * n);
      const double turn = s * (angles[k / n % n] - angles[k % n]) / (2 * PI);
      const double sine = sinpi((frequency + turn) / sites), square = sine * sine;
      const double plain = square * (8 * own.harmonics[1] * (square - 1) - 2 * own.harmonics[0]);
      stiffness[k] = frequency ? plain / (s * s) : plain + (1 - s) * own.spring / sites;
    }
    __syncthreads();
  }

  __device__ void enter() {
    s = own.path ? own.path[chain] : 1, mass_terms = own.mass_terms + chain * 2 * matrices;
    copy(own.angles + chain * n, angles, n);
    whiten();
  }

  // One entry of the modes from the sites, or of the sites from the modes.
  __device__ double transformed(const double* given, int site, int e) const {
    const int mirror = e - e % (n * n) + e % n * n + e / n % n;
    double sum = 0;
    for (int t = 0, turn = 0; t < sites; t++, turn = turn + site - (turn + site < sites ? 0 : sites))
      sum += own.circle[2 * turn] * given[t * entries + e] - own.circle[2 * turn + 1] * given[t * entries + mirror];
    return sum * rsqrt(double(sites));
  }

  __device__ void remove_traces(double* field) const {
    FOR(k, sites * matrices) {
      if (!own.traceless[k % matrices]) continue;
      double *diagonal = field + k * n * n, sum = 0;
      for (int i = 0; i < n; i++) sum += diagonal[i * (n + 1)];
      for (int i = 0; i < n; i++) diagonal[i * (n + 1)] -= sum / n;
    }
    __syncthreads();
  }

  // Run a program at every site of x. `by_site` gets so many results of each.
  template <class T> __device__ void at_sites(const Program<T>& program, int width) {
    for (int first = 0; first < sites; first += own.copies) {
      const int copies = min(int(own.copies), sites - first);
      FOR(k, copies * entries)
        program.input(memory, k / entries)[k % entries] = transformed(x, first + k / entries, k % entries);
      program.execute(memory, copies);
      FOR(k, copies * width) by_site[first * width + k] = program.result(memory, k / width)[k % width];
      __syncthreads();
    }
  }

  __device__ double kinetic_term(const double* modes) const {
    double sum = 0;
    FOR(k, size) sum += stiffness[mode(k)] * modes[k] * modes[k];
    return total(sum) / 2;
  }

  __device__ void launch() {
    random.fill_normal(u, size, sqrt(common.temperature));
    remove_traces(u);
    kinetic = -dot(u, u, size) / 2;
    FOR(k, size) u[k] *= rsqrt(mass(k, stiffness)), x[k] = here[k];
    __syncthreads();
    remove_traces(x);  // they are rounding, which could grow step by step
  }

  __device__ void advance(bool kicked, double kick, double drift) {
    FOR(k, size) {
      const double variance = 1 / mass(k, stiffness), turning = mass_terms[matrices + matrix(k)];
      if (kicked) u[k] -= kick * variance * (gradient[k] - turning * x[k]);
      const double pull = (stiffness[mode(k)] + turning) * variance * drift;
      const double middle = (x[k] + u[k] * drift / 2) / (1 + pull * drift / 4);
      x[k] = 2 * middle - x[k], u[k] -= pull * middle;
    }
    __syncthreads();
  }

  __device__ void accelerate() {
    at_sites(common.force, entries);
    FOR(k, size) by_site[k] = isnan(by_site[k]) ? 0 : by_site[k] / sites;
    __syncthreads();
    FOR(k, size) gradient[k] = transformed(by_site, k / entries, k % entries);
    __syncthreads();
    remove_traces(gradient);
  }

  __device__ void land() {
    double sum = 0;
    FOR(k, size) sum += u[k] * u[k] * mass(k, stiffness);
    kinetic += total(sum) / 2, hastings = 0;
  }

  __device__ void evaluate() {
    at_sites(common.energy, 1);
    end_part = 0;
    for (int t = 0; t < sites; t++) end_part += by_site[t] / sites;
    end = end_part + kinetic_term(x);
  }

  // How the kinetic term depends on each pair of angles, where the chain is.
  __device__ Pairs kinetic_pairs() {
    const int harmonics = own.harmonics[1] ? 2 : 1;
    FOR(k, harmonics * n * n) {
      const int h = k / (n * n), e = k % (n * n), mirror = e % n * n + e / n;
      double real = 0, imaginary = 0;
      for (int t = 0; t < sites; t++) {
        double forth = 0, back = 0;
        for (const double* y = here + t * entries; y < here + (t + 1) * entries; y += n * n)
          forth += y[e] * y[e], back += y[mirror] * y[mirror];
        const double* turn = own.circle + 2 * ((h + 1) * t % sites);
        const double factor = own.harmonics[h] / 2 / (t ? s * s : 1);
        real += factor * turn[0] * (forth + back), imaginary += factor * turn[1] * (forth - back);
      }
      waves[2 * k] = real, waves[2 * k + 1] = imaginary;
    }
    __syncthreads();
    return {nullptr, waves, 0, harmonics, n, s / sites};
  }

  __device__ void update_angles(Pairs pairs, double width, int count) {
    const Stream branch = random.branch();
    if (threadIdx.x == 0) update(angles, fresh, pairs, width, count, own.path, branch, found);
    __syncthreads();
    whiten();
  }

  __device__ int other_moves() const { return own.tests + 1; }

  // Move the angles at fixed matrices, or at fixed coordinates; or try an image.
  __device__ bool propose_other(int move, int time) {
    if (move == 0 && own.tests) {
      update_angles(kinetic_pairs(), own.widths[2 * chain], own.sweeps);
      record(time, ANGLES, ACCEPTED, found[LAST]), record(time, ANGLES, PROBABILITY, found[SHARE]);
      energy = part + kinetic_term(here);
    }
    if (move < own.tests) {
      copy(angles, old_angles, n), copy(stiffness, old_stiffness, sites * n * n);
      const Pairs free = {own.free + chain * own.points, nullptr, int(own.points), 0, n, 0};
      update_angles(free, own.widths[2 * chain + 1], own.updates[chain]);
      record(time, HOLONOMY, RATE, found[SHARE]);
      double log_jacobian = 0;
      FOR(k, size) {  // the whitened coordinates stay
        const double ratio = sqrt(mass(k, old_stiffness) / mass(k, stiffness));
        x[k] = ratio * here[k], log_jacobian += log(ratio);
      }
      hastings = found[CHANGE];
      hastings += total(log_jacobian);
      return true;
    }
    copy(angles, common.batch.angles + (chain * common.time + time) * n, n);
    if (!common.images.due(common.batch.first + time)) return false;
    common.images.map(random.uniform(), sites, entries, here, x);
    hastings = 0;
    return true;
  }

  __device__ void conclude(int move, int time) {
    if (move >= own.tests) return;
    record_verdict(time, HOLONOMY);
    if (!accepted) copy(old_angles, angles, n), copy(old_stiffness, stiffness, sites * n * n);
  }
};
