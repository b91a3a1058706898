# the Dirac ensemble of any type with p + q <= 4
_target_: torchmmc.Dirac
N: 16
p: 2
q: 0
g: -2.5
spectrum: false
