# The scaled granular media equation cools into two Diracs at ±1/2.
title: Granular media form two peaks
potential: abs(x)^3/3 - x^2/2
initial: where(abs(x) <= 0.3, cos(pi*x/0.6), 0)
grid: {domain: [-1, 1], cells: 256}
integrator: ssprk3
final_time: 50
output: {every: 0.5}
