# Gaussian matrices with eigenvalues in about [-1, 1]
name: random
