# With a second harmonic in the potential, order sets in with a jump. The uniform state is stable
# up to K = 2, and the ordered one down to K = 1.73. Here R ends at 0.86170. For all branches:
#   aggsim bifurcation hysteresis --vary parameters.K=1.5,2.3 -o hysteresis
title: Two harmonics give hysteresis
parameters: {K: 2.2}
potential: -K*(cos(x) + cos(2*x))
diffusion: 1
initial: 1 + 0.1*cos(x)
noise: {amplitude: 0.01, scale: pi}
measures:
  R: hypot(integral(rho*cos(x)), integral(rho*sin(x)))
grid: {domain: [-pi, pi], cells: 64, boundary: periodic}
final_time: 1000
stop_when_steady: 1e-6
