# The quickest way between two L2 halo orbits.
system: earth-moon
spacecraft: {mass_kg: 1000, thrust_n: 0.5, isp_s: 2000}
departure: {family: halo, point: L2, branch: south, z_amplitude_km: 20000}
arrival: {family: halo, point: L2, branch: south, z_amplitude_km: 50000}
objective: time
