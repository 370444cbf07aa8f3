# Least fuel against the time of flight, between two halo orbits and at least 200 km above the Moon.
system: earth-moon
spacecraft: {mass_kg: 1000, thrust_n: 0.3, isp_s: 3000}
departure: {family: halo, point: L1, branch: north, z_amplitude_km: 16000, member: 1}
arrival: {family: halo, point: L2, branch: south, z_amplitude_km: 16000, member: 1}
objective: fuel
time_of_flight_days: [20, 40]
least_altitude_km: {secondary: 200}
effort: 0.5
