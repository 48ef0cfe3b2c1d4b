# A damped oscillator in a heat bath: x is its position and y its velocity, and noise acts on the
# velocity alone. The density spirals in to the Gaussian exp(-(x^2 + y^2)/2).
title: Kramers' equation
drift: [y, -x - y]
diffusion: [0, 1]
initial: exp(-4*((x - 2.5)^2 + y^2))
grid: {domain: [[-5, 5], [-5, 5]], cells: 96}
final_time: 5
measures:
  position: integral(x*rho)
  velocity: integral(y*rho)
