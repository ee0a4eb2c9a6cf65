kind: tabulated
materials: [23..64]  # elements, ranges, formulas, names, mixtures; "phantom" adds the phantom's own
attenuation: mass  # mass (cm^2/g) or linear (1/mm)
scale: 1.0  # multiplies every entry
