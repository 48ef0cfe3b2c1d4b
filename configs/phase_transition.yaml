# The Desai-Zwanzig model: particles in a double well pull each other to one side while the
# diffusion D is below 0.4569. Here their centre of mass ends at 0.31515.
title: Attraction against noise in a double well
parameters: {D: 0.43}
potential: x^2/2
confinement: x^4/4 - x^2/2
diffusion: D
initial: exp(-2*(x - 0.5)^2)
grid: {domain: [-4, 4], cells: 128}
final_time: 60
measures:
  mean: integral(rho*x)
