# Above the critical mass 8*pi, the second moment would reach 0 at t = 0.25, so the density
# blows up before that. The run goes on through the collapse. The point mass is a few cells wide,
# so it takes a fine grid, and two minutes.
title: Keller-Segel above the critical mass
potential: log(r)/(2*pi)
diffusion: {coefficient: 1}
mass: 12*pi
initial: [{gaussian: {center: [0, 0], sigma: 0.5}}]
grid: {domain: [[-3, 3], [-3, 3]], cells: 320}
final_time: 0.3
