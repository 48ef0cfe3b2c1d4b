# The hard case: two Diracs at ±exp(-4t)/4 that never meet. Orders are between 1/2 and 3/4.
title: Rates for two Diracs under a smooth potential
potential: where(abs(x) <= 1, 2*x^2, 4*abs(x) - 2)
initial: [{dirac: -0.25}, {dirac: 0.25}]
grid: {domain: [-0.5, 0.5], cells: 2048}
integrator: ssprk3
cfl: 0.4
wave_speed: 4
final_time: 0.5
convergence:
  cells: [64, 128, 256, 512, 1024, 2048]
  schemes: [upwind1, lxf2, upwind2]
  reference: particles
