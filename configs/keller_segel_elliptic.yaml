# The chemical is in balance with the cells at each instant: 0 = c'' - c + rho. The even state is
# unstable above a mass of 6.9348. At 1.5 times that, the density on the wall settles at 34.43.
title: Keller-Segel with a chemical in balance
fields:
  c: {source: rho, diffusion: 1, decay: 1}
pressure: -c
diffusion: 1
initial: 1 + 0.05*cos(pi*x/2)
mass: 1.5*6.934802
grid: {domain: [0, 2], cells: 128}
final_time: 6
