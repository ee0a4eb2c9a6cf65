defaults:
  - phantom

attenuation: linear
