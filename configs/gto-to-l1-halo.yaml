# From a launcher's transfer orbit to an L1 halo orbit, in about 30 revolutions.
# The node, the argument and the anomaly are left out, so the transfer chooses them.
system: earth-moon
spacecraft: {mass_kg: 1500, thrust_n: 2, isp_s: 3000}
departure: {about: earth, periapsis_km: 6778, apoapsis_km: 42242, inclination_deg: 10}
arrival: {family: halo, point: L1, branch: north, z_amplitude_km: 10000}
objective: fuel
time_of_flight_days: 40
least_altitude_km: 300
