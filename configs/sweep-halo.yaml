# The paper's halo mission over 1000 pairs of time and thrust, for 'lyapjax sweep'.
system: {mu: 0.012156169309683745, length_km: 384402, time_s: 375764.8206399649, secondary_radius_km: 1737.1}
spacecraft: {mass_kg: 1500, thrust_n: 0.3, isp_s: 2000, g0: 9.8}
departure: {family: halo, point: L1, branch: north, z_amplitude_km: 16000}
arrival: {family: halo, point: L2, branch: south, z_amplitude_km: 16000}
time_of_flight: 9.5436454462828
route: {side: -y, crossings: [1, 1]}
sweep:
  time_of_flight: {from: 9, to: 12, count: 40}
  spacecraft.thrust_n: {from: 0.06, to: 0.3, count: 25}
