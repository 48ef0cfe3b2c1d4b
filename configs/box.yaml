# Repulsion nearby and attraction from afar settle into the height 1/2 on [-1, 1].
title: Attraction and repulsion make a box
potential: x^2/2 - abs(x)
initial: where(abs(x) <= 0.3, cos(pi*x/0.6), 0)
grid: {domain: [-2, 2], cells: 128}
integrator: ssprk3
final_time: 20
output: {every: 0.25}
