# Cells stick together, fill space and divide (Jewell, Krause, Maini and Gaffney). The uniform state
# is unstable, and the modes with two periods along each axis grow at a rate of about 23.
title: Adhesion patterns with growth
potential: -500*exp(-r/0.3)/(2*pi)
mobility: 1 - rho
diffusion: 1
reaction: 10*rho*(1 - 2*rho)
initial: 0.5
mass: given
noise: {amplitude: 0.01, seed: 1}
grid: {domain: [[0, 5], [0, 5]], cells: 96, boundary: periodic}
final_time: 1
