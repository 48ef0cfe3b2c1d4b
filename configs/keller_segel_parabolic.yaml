# Cells climb the gradient of a chemical that they make, and that spreads and decays in its own
# time. Above a mean density of (1 + (pi/2)^2)/chi = 3.47 they gather at one end of the box.
title: Keller-Segel with a chemical that lags
parameters: {chi: 1}
species:
  cells: {initial: 5.2*(1 + 0.05*cos(pi*x/2)), pressure: -chi*c}
  c: {initial: 5.2, reaction: cells - c}
diffusion: 1
mass: given
grid: {domain: [0, 2], cells: 128}
final_time: 12
