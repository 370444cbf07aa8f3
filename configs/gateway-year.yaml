# A year on Gateway's orbit from a real date, with its eclipses and the cost of staying there.
system: earth-moon
model: {kind: ephemeris, epoch: 2028-01-12, gravity: {moon: 4}}
spacecraft: {mass_kg: 39000, thrust_n: impulsive, isp_s: 300, area_m2: 300}
orbit: {family: nrho, point: L2, branch: south, resonance: "9:2"}
time_of_flight_days: 365
analysis:
  station_keeping:
    every_days: 6.56
    samples: 200
    errors: {position_km: 0.33, velocity_m_s: 0.0033, thrust_percent: 1}
