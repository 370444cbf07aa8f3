# A ballistic lunar transfer: the launch goes far beyond the Moon, and the Sun brings the flight back to Gateway's orbit. C3 and the Sun's angle are free.
system: earth-moon
model: {kind: bicircular, sun_deg: [0, 360]}
spacecraft: {mass_kg: 600, thrust_n: impulsive, isp_s: 320}
departure: {about: earth, periapsis_km: 6563, c3_km2_s2: [-1, -0.4], inclination_deg: 20, anomaly_deg: 0}
arrival: {family: nrho, point: L2, branch: south, resonance: "9:2"}
coast: {first_days: 1}
least_altitude_km: 100
time_of_flight_days: 105
