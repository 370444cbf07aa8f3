# From an L1 halo orbit to an L2 one on a real date. It needs the ephemeris extra.
system: earth-moon
model: {kind: ephemeris, epoch: 2028-01-12T00:00:00 TDB}
spacecraft: {mass_kg: 1000, thrust_n: 1, isp_s: 2000}
departure: {family: halo, point: L1, branch: north, z_amplitude_km: 20000, member: 1}
arrival: {family: halo, point: L2, branch: north, z_amplitude_km: 25000, member: 1}
time_of_flight_days: 30
