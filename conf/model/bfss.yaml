# matrix quantum mechanics on a thermal circle: BFSS, and BMN with mu; supersymmetric with fermions=true
_target_: torchmmc.Bfss
N: 8
matrices: 9
sites: 16
temperature: 1
mass: 0
coupling: 1
mu: 0
gauged: true
derivative: forward
fermions: false
