# From Gateway's near-rectilinear halo orbit down to a polar orbit 200 km above the Moon.
system: earth-moon
spacecraft: {mass_kg: 1000, thrust_n: 2, isp_s: 2000}
departure: {family: halo, point: L2, branch: south, period_days: 6.562}
arrival: {about: moon, periapsis_km: 1937.1, apoapsis_km: 1937.1, inclination_deg: 90}
objective: fuel
time_of_flight_days: 20
