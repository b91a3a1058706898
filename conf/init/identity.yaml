# the unit matrix
name: identity
