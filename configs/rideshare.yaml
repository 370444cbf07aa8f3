# A rideshare from a transfer orbit to Gateway's, with shadow, forced coasts and the real forces. It needs the ephemeris extra.
system: earth-moon
model: {kind: ephemeris, epoch: 2028-01-12, gravity: {earth: 4, moon: 4}, planets: [jupiter]}
spacecraft: {mass_kg: 300, thrust_n: 1.2, isp_s: 1700, duty_cycle: 0.9, thrust_in_shadow: false, area_m2: 14}
departure: {about: earth, axes: equator, periapsis_km: 6628, apoapsis_km: 42164, inclination_deg: 27, argument_deg: 178, anomaly_deg: 0}
arrival: {family: nrho, point: L2, branch: south, resonance: "9:2"}
coast: {first_days: 1, last_days: 1}
least_altitude_km: 200
objective: fuel
time_of_flight_days: 20
