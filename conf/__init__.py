"""The Hydra configuration, installed as `memip_torch.conf`. See docs/configuration.md."""
