# diagonal, half +1 and half -1
name: two_cut
