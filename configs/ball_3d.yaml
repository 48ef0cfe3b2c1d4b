# Under Newtonian repulsion, two clouds flow into one uniform ball of density 3/(4*pi*q) and
# radius q^(1/3) = 0.6 around their centre of mass.
title: Two clouds become a uniform ball
parameters: {q: 0.216}
potential: r^2/2 + q/r
initial:
  - gaussian: {center: [-0.4, -0.2, -0.1], sigma: 0.12}
  - gaussian: {center: [0.4, 0.2, 0.1], sigma: 0.12}
grid: {domain: [[-1.2, 1.2], [-1.2, 1.2], [-1.2, 1.2]], cells: 48}
limiter: mc
integrator: ssprk52
final_time: 4
output: {times: [0.05, 0.15, 0.4, 0.8, 1.5, 2.5]}
