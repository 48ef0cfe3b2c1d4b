# Red cells stick to each other with strength 4, blue ones with 1.5, and the two kinds with `cross`.
# At 2 blue engulfs red, at 8 they mix, and at 0 they separate.
title: Two kinds of cell sort themselves
parameters: {cross: 2}
species:
  red:
    potential: {red: -4*exp(-r/0.3), blue: -cross*exp(-r/0.3)}
    initial: [{ball: {center: [-0.25, 0], radius: 0.7}}]
  blue:
    potential: {red: -cross*exp(-r/0.3), blue: -1.5*exp(-r/0.3)}
    initial: [{ball: {center: [0.25, 0], radius: 0.7}}]
mass: 1
pressure: 0.3*rho^2
grid: {domain: [[-1.5, 1.5], [-1.5, 1.5]], cells: 48}
final_time: 3
