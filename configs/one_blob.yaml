# A round blob stays round while it collapses to its centre.
title: One blob collapses
parameters: {M: 0.3137}  # the blob's mass before scaling, the paper's unit of time
potential: r
initial: exp(-10*((x-0.75)^2 + (y-0.75)^2))
grid: {domain: [[0, 1.5], [0, 1.5]], cells: 256}
integrator: heun
cfl: 0.2
wave_speed: 1
final_time: 2.5*M
output: {snapshots: 26}
