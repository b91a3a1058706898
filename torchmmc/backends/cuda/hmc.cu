// Whole steps of Hamiltonian Monte Carlo in one launch, with a block for each chain. This is the
// driver of kernels/hmc.py, which describes the methods of a layout.
#include "block.cuh"
#if IN_TIME
#include "sites.cuh"
#else
#include "flat.cuh"
#endif

struct Arguments {
  Common common;
  Own own;
};

__device__ inline void follow(Layout& flow, double size, int steps) {
  const Common& rule = flow.common;
  const int stages = rule.stages, last = steps * stages;
  for (int stage = 0; stage <= last; stage++) {
    const int k = stage % stages;
    const double drift = (stage < last ? rule.drifts[k] : 0) + (stage && !k ? rule.drifts[stages] : 0);
    flow.advance(stage > 0, size * rule.kicks[(k + stages - 1) % stages], size * drift);
    if (stage < last) flow.accelerate();
  }
  __syncthreads();
}

// Write down what became of a trajectory. The most refused proposal is kept, as `worst` ranks it.
__device__ inline void record_trajectory(const Layout& flow, int time, double& worst) {
  const Batch& batch = flow.common.batch;
  flow.record_verdict(time, 0), flow.record(time, 0, ERROR, flow.error);
  flow.record(time, 0, KINETIC, flow.kinetic), flow.record(time, 0, END, flow.end);
  const double rank = isfinite(flow.error) ? flow.error : infinite();
  if (batch.worst && fabs(flow.kinetic) < CALM && rank >= worst)
    worst = rank, copy(flow.x, batch.refused + flow.chain * flow.size, flow.size);
  if (time == flow.common.time - 1) copy(flow.x, batch.proposed + flow.chain * flow.size, flow.size);
}

KERNEL(Arguments) {
  const Common& common = arguments.common;
  const Batch& batch = common.batch;
  Layout flow(common, arguments.own);
  const int size = flow.size;
  for (Word chain = blockIdx.x; chain < common.chains; chain += gridDim.x) {
    double* const velocity = batch.velocities ? batch.velocities + chain * size : nullptr;
    double worst = batch.worst ? batch.worst[chain] : 0;
    flow.chain = chain, flow.energy = batch.energies[2 * chain], flow.part = batch.energies[2 * chain + 1];
    copy(batch.start + chain * size, flow.here, size);
    flow.enter();

    for (int time = 0; time < common.time; time++) {
      flow.random = Stream::of(batch.key, batch.first + time, chain);
      double step = batch.sizes[chain] * (1 + batch.jitter[0] * (2 * flow.random.uniform() - 1));
      step *= flow.random.uniform() < batch.jitter[1] ? batch.jitter[2] : 1;
      if (batch.untested) copy(flow.here, flow.x, size), copy(velocity, flow.u, size);
      else flow.launch();
      if (velocity && !batch.untested) copy(flow.u, velocity, size);  // for check.py
      follow(flow, step, batch.lengths[chain * common.time + time]);
      if (batch.untested) {
        copy(flow.x, batch.proposed + chain * size, size), copy(flow.u, velocity, size);
        break;
      }
      flow.land();

      for (int move = -1; move < flow.other_moves(); move++) {  // the first is the trajectory
        if (move >= 0 && !flow.propose_other(move, time)) continue;
        if (move >= 0) flow.kinetic = 0;
        flow.evaluate();
        flow.decide();
        if (move < 0) record_trajectory(flow, time, worst);
        else flow.conclude(move, time);
      }
      flow.record(time, 0, ENERGY, flow.energy), flow.record(time, 0, PART, flow.part);
      copy(flow.here, batch.visited + (chain * common.time + time) * size, size);
    }
    if (batch.worst && threadIdx.x == 0) batch.worst[chain] = worst;
  }
}
