# The paper's model: counting noise as if each channel's darkest ray had an attenuation of 1.
kind: paper
photons: 5.0e+6  # per ray in the open beam, as a mean over the channels
gaussian_percent: 0.0  # white noise added first, in % of the norm of the sinograms
