// A program's results at many points.
#include "machine.cuh"

struct Arguments {
  Regions regions;
  Program<REAL> program;
  const double* inputs;
  double* outputs;
  Word points, width;
};

KERNEL(Arguments) {
  const auto& [regions, program, inputs, outputs, points, width] = arguments;
  double* memory = regions.memory();
  for (Word point = blockIdx.x; point < points; point += gridDim.x) {
    FOR(i, program.inputs) program.input(memory)[i] = inputs[point * program.inputs + i];
    program.execute(memory);
    FOR(i, width) outputs[point * width + i] = program.result(memory)[i];
  }
}
