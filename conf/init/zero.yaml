# the zero matrix
name: zero
