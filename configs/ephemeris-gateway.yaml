# From Gateway's orbit to a distant retrograde one on a real date. It needs the ephemeris extra.
# Each period is in the catalog's unit of time: on a date, 1.511 takes 6.56 days and not 6.70.
system: earth-moon
model: {kind: ephemeris, epoch: 2028-01-12}
spacecraft: {mass_kg: 1000, thrust_n: 1, isp_s: 2000}
departure: {family: halo, point: L2, branch: south, period: 1.511}
arrival: {family: dro, period: 3.146}
objective: fuel
time_of_flight_days: 30
