# the asymmetric multi-trace model
_target_: torchmmc.Multitrace
N: 49
b: -2.6325
c: 1.733
