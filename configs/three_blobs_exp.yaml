# An attraction that fades with distance: the blobs collapse sooner, and find each other later.
title: Three blobs under a short-range attraction
parameters: {C: 100}
potential: 1 - exp(-5*r)
initial: >
  exp(-C*((x-1/4)^2 + (y-1/3)^2)) + exp(-C*((x-0.8)^2 + (y-0.7)^2))
  + 0.9*exp(-C*((x-0.4)^2 + (y-0.6)^2))
grid:
  domain: [[0, 1], [0, 1]]
  cells: 256
flux: lax-friedrichs
integrator: heun
final_time: 0.7
output: {every: 0.025}
