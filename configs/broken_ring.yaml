# The ring is unstable to a wave of three, which grows until the mass lies on three arcs. A grid's
# viscosity would hold that back. Try `aggsim plot broken_ring.h5 --kind particles`.
title: A ring breaks into three
potential: r^7/7 - r^1.5/1.5
initial: exp(-60*(r - 0.55)^2)*(1 + 0.1*cos(3*atan2(y, x)))
grid: {domain: [[-1, 1], [-1, 1]], cells: 64}
scheme: particles
final_time: 80
measures:
  threefold: integral(rho*cos(3*atan2(y, x)))
