# Diffusing phases fall into step once the coupling K passes 2D. Their order parameter R then
# solves R = I₁(KR/D)/I₀(KR/D), which gives 0.83146 here. For the whole diagram:
#   aggsim bifurcation kuramoto --vary parameters.K=1,5 -o kuramoto
title: Kuramoto's oscillators fall into step
parameters: {K: 4, D: 1}
potential: -K*cos(x)
diffusion: D
initial: 1 + 0.3*cos(x - 3)
noise: {amplitude: 0.05, scale: pi}
measures:
  R: hypot(integral(rho*cos(x)), integral(rho*sin(x)))
grid: {domain: [-pi, pi], cells: 64, boundary: periodic}
final_time: 200
stop_when_steady: 1e-6
