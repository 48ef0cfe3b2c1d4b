# Diffusion carries a little of the mass from the left well over the barrier at 0: the share on the
# right ends at 0.011841. A scheme's own viscosity would pass for more diffusion.
title: Escape from a well
potential: 0
confinement: x^4/4 - x^2/2
diffusion: 0.05
initial: [{gaussian: {center: -1, sigma: 0.15}}]
grid: {domain: [-3, 3], cells: 128}
final_time: 10
