name: disks
materials: As..Zr  # up to 15
