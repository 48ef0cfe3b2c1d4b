# W is flat but for a jump, which makes all the force. A mode of wavenumber k grows at the rate
# k^2*(2*sin(0.2*k)/k - 0.2), so this one grows by a factor of 1.500.
title: A Fourier mode grows under a top-hat attraction
potential: where(r < 0.2, -1, 0)
diffusion: 0.2
initial: 1 + 0.001*cos(2*pi*x)
grid: {domain: [0, 1], cells: 100, boundary: periodic}
final_time: 0.1
