# A tug leaves a station on Gateway's orbit, works for ten days on a distant retrograde orbit, and meets the station again.
system: earth-moon
spacecraft: {mass_kg: 2000, thrust_n: 1.5, isp_s: 2000}
departure: {family: nrho, point: L2, branch: south, resonance: "9:2", phase: 0}
via:
  - {family: dro, period_days: 14, wait_days: 10}
arrival: {family: nrho, point: L2, branch: south, resonance: "9:2", phase: 0}
least_altitude_km: 100
objective: fuel
time_of_flight_days: 60
