# exact cluster moves and hops, no forces (trace actions)
name: cluster
