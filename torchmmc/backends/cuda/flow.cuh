// What the driver in hmc.cu shares with its layouts.
#pragma once
#include "machine.cuh"
#include "random.cuh"

struct Batch {  // as in backends/batch.py
  Word key, first;
  double jitter[3];
  Word untested, rounded;
  const double* sizes;
  const Word* lengths;
  const double* start;
  double* velocities;
  const double* energies;
  double *visited, *angles, *records, *proposed, *refused, *worst;
};

struct Images {  // as in kernels/placing.py
  const Word* elements;
  Word count, matrices, interval;

  __device__ bool due(Word number) const { return count > 1 && number % interval == 0; }

  // Map a chain by a random symmetry. A transposition reverses time too, which the action needs.
  __device__ void map(double chance, int sites, int entries, const double* given, double* out) const {
    const Word* element = elements + int(chance * count) * (matrices + 1);
    const int size = entries / int(matrices), n = int(sqrt(size + 0.5));
    const bool transposes = element[matrices] < 0;
    FOR(k, sites * entries) {
      const int site = k / entries, e = k % size, number = element[k % entries / size];
      const int first = (transposes ? (sites - site) % sites : site) * entries + (abs(number) - 1) * size;
      out[k] = (number > 0 ? 1 : -1) * given[first + (transposes ? e % n * n + e / n : e)];
    }
    __syncthreads();
  }
};

struct Common {
  Regions regions;
  Batch batch;
  Program<REAL> force;
  Program<double> energy;
  Images images;
  double drifts[MOST_KICKS + 1], kicks[MOST_KICKS], temperature;
  Word stages, chains, time, moves, sites, entries;
};

// One chain's vectors, and the numbers of its latest proposal.
struct Flow {
  const Common& common;
  const int size;  // of a vector
  double *memory, *room;
  double *here, *x, *u;  // the chain's coordinates, the proposal, and its velocity
  Stream random;
  Word chain;
  double energy, part;                       // where the chain is
  double end, end_part, kinetic, hastings;   // of the proposal; the last two are changes of ΔH
  double error, probability;
  bool accepted;

  __device__ Flow(const Common& common)
      : common(common), size(common.sites * common.entries), memory(common.regions.memory()),
        room(common.regions.vectors()) {
    here = take(room, size), x = take(room, size), u = take(room, size);
  }

  // The accept test, as `metropolis` makes it.
  __device__ void decide() {
    error = (end - energy + kinetic) / common.temperature;
    const double log_ratio = hastings - error;
    probability = isfinite(end) && !isnan(log_ratio) ? exp(fmin(log_ratio, 0.0)) : 0;
    accepted = random.uniform() < probability;
    if (accepted) energy = end, part = end_part, copy(x, here, size);
  }

  __device__ void record(int time, int move, int column, double value) const {
    double* own = common.batch.records + ((chain * common.time + time) * common.moves + move) * COLUMNS;
    if (threadIdx.x == 0) own[column] = value;
  }
  __device__ void record_verdict(int time, int move) const {
    record(time, move, ACCEPTED, accepted), record(time, move, PROBABILITY, probability);
  }
};
