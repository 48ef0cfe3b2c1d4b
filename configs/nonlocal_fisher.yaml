# Individuals compete with all others within a distance of 1. Below D = 0.01118 the uniform state is
# unstable, and the population breaks into seven clumps. That mode grows at 0.1775.
title: Nonlocal Fisher-KPP
fields:
  crowd: convolve(0.5*(abs(x) < 1), rho)
reaction: rho*(1 - crowd)
diffusion: 0.002
initial: 1
mass: given
noise: {amplitude: 0.1, seed: 1}
grid: {domain: [0, 10], cells: 200, boundary: periodic}
final_time: 50
output: {every: 0.5}
