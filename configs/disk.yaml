# Newtonian repulsion flattens the blob into a disk of height sqrt(2/pi) = 0.798 and radius
# (2*pi)^(-1/4) = 0.632.
title: A uniform disk forms
parameters: {M: 0.3137}  # the blob's mass before scaling, the paper's unit of time
potential: r^2/2 - log(r)/sqrt(2*pi)
initial: exp(-10*((x-1)^2 + (y-1)^2))
grid: {domain: [[0, 2], [0, 2]], cells: 256}
final_time: 10*M
