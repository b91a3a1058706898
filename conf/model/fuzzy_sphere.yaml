# a scalar field on the fuzzy sphere
_target_: torchmmc.FuzzySphere
N: 49
b: -1.2
c: 0.04
kinetic: 1
