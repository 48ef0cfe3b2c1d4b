# Smooth data in 2D under an anisotropic potential. The four reference runs take some minutes.
title: "Table 5: W = sqrt(x^2 + xy + y^2), one blob"
parameters: {M: pi/36}  # the blob's mass before scaling
potential: sqrt(x^2 + x*y + y^2)
initial: exp(-36*((x-1)^2 + (y-1)^2))
grid: {domain: [[0, 2], [0, 2]], cells: 512}
integrator: heun
cfl: 0.2
wave_speed: sqrt(2)
final_time: 0.075*M
convergence:
  cells: [16, 32, 64, 128, 256, 512]
  schemes: [lxf1, upwind1, lxf2, upwind2]
  reference: {cells: 2048}
