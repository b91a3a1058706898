# the Dirac ensemble (1,0), the paper's main example
_target_: torchmmc.Dirac10
N: 100
g: -3.3
