# Each Dirac moves with the other's mass as its speed, so they meet at 0 at t = 1 and stay there.
title: Two Diracs merge
potential: abs(x)
initial: [{dirac: -0.5}, {dirac: 0.5}]
grid: {domain: [-1, 1], cells: 512}
integrator: ssprk3
final_time: 1.25
output: {every: 0.01}
