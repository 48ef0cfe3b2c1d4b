# A Brownian particle with a drift starts at x = 1, and is caught at either end. The mass is the
# chance that it is still free. It leaves on the right with the chance (1 - e^-1)/(1 - e^-3) = 0.665.
title: First passage out of an interval
drift: 1
diffusion: 1
boundary: absorbing
initial: [{gaussian: {center: 1, sigma: 0.05}}]
grid: {domain: [0, 3], cells: 200}
final_time: 2
output: {times: [0.05, 0.25, 0.75]}
measures: {free: integral(rho)}
