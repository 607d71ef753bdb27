"""Fit a Hawkes process from the command line: see `python train.py --help`. Installed, this is `memip-train`."""

from memip_torch.training.cli import main

if __name__ == "__main__":
    main()
