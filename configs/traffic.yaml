# Drivers slow down for the mean density on the half unit of road ahead of them (Blandin and
# Goatin). In the kernel x is the driver's place less that of the other car, so ahead is x < 0.
# The queue moves backward, while the cars drive forward through it.
title: Traffic that looks ahead
fields:
  ahead: convolve(2*(-0.5 < x < 0), rho)
drift: 1 - ahead
diffusion: 0.002
initial: 0.6 + 0.3*exp(-(x - 7)^2)
mass: given
grid: {domain: [0, 10], cells: 200, boundary: periodic}
final_time: 8
output: {every: 0.1}
