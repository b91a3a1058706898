# a run folder, .npy, .pt, or a text list of eigenvalues
name: file
path: ???
