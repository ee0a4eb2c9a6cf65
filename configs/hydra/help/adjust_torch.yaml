app_name: adjust_torch
header: Turn spectral CT sinograms into named material maps.
footer: Add "--cfg job" to any command to see all its keys. --hydra-help lists Hydra's own flags.
template: |
  ${hydra.help.header}

    python -m adjust_torch.run +experiment=disks output_dir=out
    python -m adjust_torch.run +experiment=noise phantom=thorax size=128 views=60
    python -m adjust_torch.run -m +experiment=disks solver=adjust,aapm,ru seed=0,1
    python -m adjust_torch.run data=file data.path=scan.npz dictionary=file dictionary.path=spectra.csv

  Choose an experiment with +experiment=NAME, and from any other group with GROUP=NAME:

  $APP_CONFIG_GROUPS
  Set any key with KEY=VALUE, as in solver.max_iterations=50:

  $CONFIG
  ${hydra.help.footer}
