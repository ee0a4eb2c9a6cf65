name: shepp_logan
materials: V..Co  # skull, small features, brain, dark ellipses, background
