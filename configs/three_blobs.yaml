# Each blob collapses, and the three point masses then merge at the centre of mass.
title: Three blobs collapse to one point
parameters: {M: 0.0910, C: 100}  # M is the blobs' mass before scaling, the paper's unit of time
potential: r
initial: >
  exp(-C*((x-1/4)^2 + (y-1/3)^2)) + exp(-C*((x-0.8)^2 + (y-0.7)^2))
  + 0.9*exp(-C*((x-0.4)^2 + (y-0.6)^2))
grid:
  domain: [[0, 1], [0, 1]]
  cells: 256
flux: lax-friedrichs
integrator: heun
final_time: 6*M
output: {file: out.h5, snapshots: 25}
