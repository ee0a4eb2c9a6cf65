"""The Hydra configuration groups. Installed as `adjust_torch.configs`."""
