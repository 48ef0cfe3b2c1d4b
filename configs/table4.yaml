# The distance to a steady state with two jumps, the box of height 1/2 on [-1, 1].
title: "Table 4: W = x^2/2 - |x|, steady state"
potential: x^2/2 - abs(x)
initial: where(abs(x) <= 0.3, cos(pi*x/0.6), 0)
grid: {domain: [-2, 2], cells: 1024}
integrator: ssprk3
cfl: 0.4
wave_speed: 1
final_time: 20
convergence:
  cells: [32, 64, 128, 256, 512, 1024]
  schemes: [lxf1, upwind1, lxf2, upwind2]
  reference: {density: "where(abs(x) <= 1, 1/2, 0)"}
