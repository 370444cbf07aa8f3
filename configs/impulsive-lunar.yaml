# From a low Earth orbit to a low lunar one with impulses, in the best time from 4 to 5 days.
system: earth-moon
spacecraft: {mass_kg: 1000, thrust_n: impulsive, isp_s: 320}
departure: {about: earth, periapsis_km: 6678, apoapsis_km: 6678, inclination_deg: 0}
arrival: {about: moon, periapsis_km: 1837, apoapsis_km: 1837, inclination_deg: 0}
time_of_flight_days: [4, 5]
