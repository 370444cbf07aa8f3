# The field's standard test: from the perigee of a transfer orbit to a point of an L1 halo orbit.
# After Zhang, Topputo, Bernelli-Zazzera and Zhao (2015), whose costates give 134.158 kg.
system: {mu: 0.0121506683, length_km: 384405, time_s: 375676.967, primary_radius_km: 6378, secondary_radius_km: 1737.1}
spacecraft: {mass_kg: 1500, thrust_n: 10, isp_s: 3000}
departure: {state: [-0.019488511458668, -0.016033479812051, 0, 8.918881923678198, -4.081793688818725, 0]}
arrival: {state: [0.823385182067467, 0, -0.022277556273235, 0, 0.134184170262437, 0]}
objective: fuel
time_of_flight: 1.9871608471540922
