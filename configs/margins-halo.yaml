# A fuel budget: what an outage of two days costs, and the 99th percentile under real errors.
system: earth-moon
spacecraft: {mass_kg: 1000, thrust_n: 0.5, isp_s: 2000}
departure: {family: halo, point: L1, branch: north, z_amplitude_km: 20000, member: 1}
arrival: {family: halo, point: L2, branch: north, z_amplitude_km: 25000, member: 1}
objective: fuel
time_of_flight_days: 25
analysis:
  missed_thrust: {outage_days: 2, every_days: 1}
  dispersions:
    every_days: 4
    samples: 1000
    errors: {position_km: 1, velocity_m_s: 0.01, thrust_percent: 1, pointing_deg: 0.5}
