# A launch window: the fuel by date of departure and time of flight. It needs the ephemeris extra.
system: earth-moon
model: {kind: ephemeris, epoch: 2028-01-12}
spacecraft: {mass_kg: 1000, thrust_n: 1, isp_s: 2000}
departure: {family: halo, point: L1, branch: north, z_amplitude_km: 20000, member: 1}
arrival: {family: halo, point: L2, branch: north, z_amplitude_km: 25000, member: 1}
sweep:
  model.delay_days: {from: 0, to: 28, count: 15}
  time_of_flight_days: {from: 27, to: 33, count: 7}
