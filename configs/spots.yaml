# Schnakenberg's reaction, in a box that fits both stripes and hexagons of the wave number k that
# grows first. The even state gives way at supply = 3.2085. Here spots of u form. For the diagram:
#   aggsim bifurcation spots --vary parameters.supply=3.3,2.6 --branches 5 -o spots
title: Spots and stripes of Schnakenberg's reaction
parameters: {supply: 2.6, k: sqrt(sqrt(2) - 1)}
species:
  u:
    initial: supply*(1 + 0.3*cos(k*x) + 0.6*cos(k*x/2)*cos(sqrt(3)*k*y/2))
    diffusion: 1
    reaction: u^2*v - u
  v:
    initial: 1/supply
    diffusion: 60
    reaction: supply - u^2*v
mass: given
grid: {domain: [[0, 4*pi/k], [0, 2*pi/(sqrt(3)*k)]], cells: [40, 12]}
final_time: 300
