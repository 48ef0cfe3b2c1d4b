# A smooth bump before it blows up. The exact solution is known, and the second-order schemes
# approach it at order 2. Run it with `aggsim convergence table1`.
title: "Table 1: W = |x|, smooth data"
potential: abs(x)
initial: exp(-36*x^2)
grid: {domain: [-1, 1], cells: 1024}
integrator: ssprk3
cfl: 0.4
wave_speed: 1
final_time: 0.075
convergence:
  cells: [32, 64, 128, 256, 512, 1024]
  schemes: [lxf1, upwind1, lxf2, upwind2]
  reference: exact
