# Point masses converge at order 1. The paper's row n is the row with 2n cells here.
title: "Table 3, right: W = 1 - exp(-|x|), two Diracs"
potential: 1 - exp(-abs(x))
initial: [{dirac: -0.5}, {dirac: 0.5}]
grid: {domain: [-1, 1], cells: 2048}
integrator: ssprk3
cfl: 0.4
wave_speed: 1
final_time: 0.1
convergence:
  cells: [64, 128, 256, 512, 1024, 2048]
  schemes: [lxf2]
  reference: particles
