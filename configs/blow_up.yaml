# The bump's peak becomes infinite at t = sqrt(pi)/12 = 0.148. The run goes on: a point mass at 0
# swallows the rest. Try `aggsim plot blow_up.h5 --kind spacetime`.
title: Blow-up in 1D
potential: abs(x)
initial: exp(-36*x^2)
grid: {domain: [-1, 1], cells: 512}
integrator: ssprk3
final_time: 0.6
output: {every: 0.005}
