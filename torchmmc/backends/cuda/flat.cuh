// The layout of matrices and of eigenvalues. kernels/flat.py is the same for a CPU.
#pragma once
#include "flow.cuh"

constexpr int PARTIAL_SUMS = 32;

// blocks + left · right, as in kernels/operators.py. Here the blocks and `left` are transposed.
template <class T> struct Operator {
  const int* entries;
  const T *blocks, *left, *right;
  Word count, width, rank;

  __device__ bool is_identity() const { return !blocks && !rank; }

  // It needs PARTIAL_SUMS + 1 numbers of room for each rank.
  __device__ void apply(int choice, int d, const double* source, double* target, double* room) const {
    const int n = width;
    FOR(k, entries ? count * n : d) {
      const int i = entries ? entries[k] : k, block = entries ? k / n : choice;
      if (i == d) continue;  // padding
      T sum = 0;
      for (int j = 0; j < n; j++) {
        const int other = entries ? entries[block * n + j] : j;
        if (other < d) sum += blocks[(Word(block) * n + j) * n + k % n] * T(source[other]);
      }
      target[i] = blocks ? sum : source[i];
    }
    FOR(k, rank * PARTIAL_SUMS) {
      T sum = 0;
      for (int i = k % PARTIAL_SUMS; i < d; i += PARTIAL_SUMS) sum += right[k / PARTIAL_SUMS * d + i] * T(source[i]);
      room[rank + k] = sum;
    }
    __syncthreads();
    if (!rank) return;
    FOR(r, rank) {
      double sum = 0;
      for (int k = 0; k < PARTIAL_SUMS; k++) sum += room[rank + r * PARTIAL_SUMS + k];
      room[r] = sum;
    }
    __syncthreads();
    FOR(i, d) for (int r = 0; r < rank; r++) target[i] += left[r * d + i] * T(room[r]);
    __syncthreads();
  }
};

struct Own {
  Operator<double> root, mass, whitening;
  Operator<FAST> inverse;
  const double *minima, *log_determinants, *log_chances;
  const Word* choices;
  const double *stiffness, *centres;  // of the springs, if there are any
  Word minimum_count, coasts, mirror, second;
};

struct Layout : Flow {
  enum { IMAGE, JUMP, OTHER_MOVES };
  const Own& own;
  double *v, *w;
  const double* centre;
  double stiffness;
  int choice;  // of the mass

  __device__ Layout(const Common& common, const Own& own) : Flow(common), own(own) {
    v = take(room, size), w = take(room, size);
  }

  __device__ void enter() {
    choice = own.choices ? own.choices[chain] : 0;
    stiffness = own.stiffness ? own.stiffness[chain] : 0;
    centre = own.centres ? own.centres + chain * size : nullptr;
  }

  // A coin decides between these coordinates and those of −Φ.
  __device__ void either_image(const double* source, double* target) {
    const bool heads = own.mirror && random.uniform() < 0.5;
    FOR(i, size) target[i] = heads ? -source[own.mirror < 0 ? size - 1 - i : i] : source[i];
    __syncthreads();
  }

  // The number of the nearest minimum; or −1 if the eigenvalues are out of order.
  __device__ int nearest(const double* y) const {
    if (!own.minimum_count) return 0;
    FOR(k, own.minimum_count > 1 ? own.minimum_count : 0) {
      double sum = 0;
      for (int i = 0; i < size; i++) sum += (y[i] - own.minima[k * size + i]) * (y[i] - own.minima[k * size + i]);
      room[k] = sum;
    }
    __syncthreads();
    int best = 0, faults = 0;
    for (int k = 1; k < own.minimum_count; k++) best = room[k] < room[best] ? k : best;
    FOR(i, size - 1) faults += !(y[i + 1] > y[i]);
    return total(faults) ? -1 : best;
  }

  __device__ double half_square(const double* y) const {  // yᵀMy/2
    if (own.mass.is_identity()) return dot(y, y, size) / 2;
    own.mass.apply(choice, size, y, w, room);
    return dot(y, w, size) / 2;
  }

  __device__ void launch() {
    either_image(here, x);
    choice = max(nearest(x), 0);
    random.fill_normal(v, size, sqrt(common.temperature));
    kinetic = -dot(v, v, size) / 2;
    own.root.apply(choice, size, v, u, room);
  }

  __device__ double slope(int i) const {
    const double found = common.force.result(memory)[i];
    return own.coasts && isnan(found) ? 0 : found;
  }

  // Each thread keeps to its own entries, so this needs no barrier.
  __device__ void advance(bool kicked, double kick, double drift) {
    FOR(i, size) {
      if (kicked) {
        const double pull = centre ? stiffness * (x[i] - centre[i]) : 0;
        u[i] -= kick * ((own.inverse.is_identity() ? slope(i) : w[i]) + pull);
      }
      common.force.input(memory)[i] = x[i] += drift * u[i];
    }
  }

  __device__ void accelerate() {
    common.force.execute(memory);
    if (own.inverse.is_identity()) return;
    FOR(i, size) v[i] = slope(i);
    __syncthreads();
    own.inverse.apply(choice, size, v, w, room);
  }

  __device__ void land() {
    kinetic += half_square(u);
    hastings = nearest(x) == choice ? 0 : -infinite();  // the way back must have the same mass
    if (own.mirror) copy(x, v, size), either_image(v, x);
    FOR(i, common.batch.rounded ? size : 0) x[i] = float(x[i]);
    for (int last = 0; last < (centre ? 2 : 0); last++) {  // the change of the spring's energy
      FOR(i, size) v[i] = (last ? x : here)[i] - centre[i];
      __syncthreads();
      kinetic += (last ? stiffness : -stiffness) * half_square(v);
    }
  }

  __device__ void evaluate() {
    FOR(i, size) common.energy.input(memory)[i] = x[i];
    common.energy.execute(memory);
    end = common.energy.result(memory)[0], end_part = common.energy.result(memory)[own.second];
    __syncthreads();
  }

  __device__ int other_moves() const { return OTHER_MOVES; }

  __device__ bool propose_other(int move, int time) {
    if (move == IMAGE && common.images.due(common.batch.first + time)) {
      common.images.map(random.uniform(), 1, size, here, x);
      hastings = 0;
      return true;
    }
    if (move == JUMP && own.log_chances) jump();
    return move == JUMP && own.log_chances;
  }

  // The proposal of moves/jump.py: whiten around one minimum, and undo that around another.
  __device__ void jump() {
    const int count = own.minimum_count, a = max(nearest(here), 0);
    int b = 0;
    double chance = random.uniform();
    while ((chance -= exp(own.log_chances[a * count + b])) >= 0 && b < count - 1) b++;
    FOR(i, size) x[i] = here[i] - own.minima[a * size + i];
    __syncthreads();
    own.whitening.apply(a, size, x, v, room);
    own.root.apply(b, size, v, x, room);
    FOR(i, size) x[i] += own.minima[b * size + i];
    __syncthreads();
    hastings = own.log_determinants[a] - own.log_determinants[b];
    hastings += own.log_chances[b * count + a] - own.log_chances[a * count + b];
    if (nearest(x) != b || !(chance < 0)) hastings = -infinite();
  }

  __device__ void conclude(int move, int time) {
    if (move == JUMP) record_verdict(time, 1);
  }
};
