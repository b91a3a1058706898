"""Run the benchmarks: `python -m benchmarks [--device cuda] [PART ...]`."""

import argparse
import os
from importlib import import_module

import torch

from torchmmc.machine import named_device
from torchmmc.runs.record import environment

PARTS = {
    "efficiency": "effective samples per second, and seconds from launch, against BlackJAX NUTS",
    "small": "effective samples per second of small Dirac ensembles, against RFL",
    "mechanics": "bfss against BlackJAX NUTS, by the number of sites, and at N = 32",
    "fermions": "bfss with fermions, both forces of fermions at a point, and N = 10",
    "wishart": "an EigenvalueAction against the same formula as a plain Action",
    "compiled": "tracing, and compiled forces against autograd, by N and by matrices",
    "forces": "time per force, against bare products and plain autograd, by N and by chains",
    "memory": "peak memory against run.steps",
    "scaling": "time and memory of a learned mass, by N",
    "first_use": "compiling the kernels, on the first run of a machine",
    "threads": "whole runs on one thread and on all",
    "plane": "the phase diagram of the fuzzy sphere",
    "analysis": "a report on 200 runs, with reweighting, by the number of draws",
    "campaigns": "sampler=eigen on Table 1 and at N = 1000, as whole commands",
}


def main() -> None:
    described = "; ".join(f"{name}: {text}" for name, text in PARTS.items())
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"all by default. {described}")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:1")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{', '.join(unknown)} is not among {', '.join(PARTS)}")
    device = named_device(arguments.device)
    print(f"{os.cpu_count()} cores, {environment(device)}")
    for name in arguments.parts or PARTS:
        print(f"\n## {PARTS[name]}\n", flush=True)
        with torch.no_grad():
            import_module(f"benchmarks.{name}").run(device)


if __name__ == "__main__":
    main()
