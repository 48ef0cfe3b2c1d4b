# Agents move towards the opinions within R of their own, and change their minds at random.
# Of the modes in the nearly uniform initial data, those about 2.5 R long grow into clusters.
title: Noisy bounded-confidence opinions on a circle
parameters: {R: 0.1}
potential: min(r, R)^2/2
diffusion: {coefficient: 5e-5}
initial: 1 + 0.01*(cos(2*pi*x) + sin(6*pi*x) + cos(8*pi*x + 1) + sin(14*pi*x))
grid: {domain: [0, 1], cells: 400, boundary: periodic}
final_time: 100
output: {every: 0.5}
