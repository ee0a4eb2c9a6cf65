defaults:
  - elements

materials: [water, bone, I, Ba, Gd, Au]
attenuation: linear
