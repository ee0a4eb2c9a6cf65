name: mixed_disks
materials: As..Rb
