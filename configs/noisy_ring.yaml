# Individuals that repel nearby, attract from afar and jiggle spread round a ring of radius near
# 1/sqrt(3). `--set agents=off` solves the equation that is their limit; plot the two side by side.
title: Agents gather on a noisy ring
potential: r^4/4 - r^2/2
diffusion: 0.004
initial: exp(-6*x^2 - 9*y^2)
grid: {domain: [[-1.2, 1.2], [-1.2, 1.2]], cells: 64}
agents: {count: 2000, seed: 0}
final_time: 10
