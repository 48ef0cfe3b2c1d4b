# Bacteria at one end of a channel eat the food around them, and swim up the gradient that they so
# make. Lengths are in mm, and times in hours. D, chi and k are guesses, to be fitted:
#   aggsim fit bacteria bacteria.csv --free D --free chi --free k -o fitted
# That table is no real measurement. It was computed with D = 0.36, chi = 9 and k = 6, and scatter
# was added. `aggsim examples bacteria.csv` prints it.
title: Bacteria chase their food
parameters: {D: 0.5, chi: 5, k: 3, food0: 1}
species:
  cells:
    initial: exp(-x^2)
    diffusion: D
    pressure: -chi*food
  food:
    initial: food0
    diffusion: 3
    reaction: -k*cells*food
mass: given
grid: {domain: [0, 12], cells: 96}
final_time: 4
ignore: wall
