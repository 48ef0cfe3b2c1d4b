# The mass gathers on the circle of radius 1/sqrt(3). Try `aggsim plot ring.h5 --kind radial`.
title: A ring forms
parameters: {M: 0.3137}  # the blob's mass before scaling, the paper's unit of time
potential: r^4/4 - r^2/2
initial: exp(-10*((x-1)^2 + (y-1)^2))
grid: {domain: [[0, 2], [0, 2]], cells: 256}
final_time: 20*M
