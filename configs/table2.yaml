# The bump of Table 1 under a potential for which no exact solution is known.
title: "Table 2: W = 1 - exp(-|x|), smooth data"
potential: 1 - exp(-abs(x))
initial: exp(-36*x^2)
grid: {domain: [-1, 1], cells: 1024}
integrator: ssprk3
cfl: 0.4
wave_speed: 1
final_time: 0.075
convergence:
  cells: [32, 64, 128, 256, 512, 1024]
  schemes: [lxf1, upwind1, lxf2, upwind2]
  reference: {cells: 8192}
