# any single-trace polynomial; the coefficients start at tr X
_target_: torchmmc.Polynomial
N: 100
coefficients: [0, 0.5, 0, 0.25]
